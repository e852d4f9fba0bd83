"""The `mvt-jax` command. JAX is imported only once the arguments are known to be good."""

import argparse
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from mvt_jax import __version__


def _whole_number(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        with suppress(ValueError):
            if float(text).is_integer() and float(text) >= least:
                return int(text) if text.isdigit() else int(float(text))
        raise argparse.ArgumentTypeError(f"must be a whole number of at least {least}, but is {text!r}")

    return convert


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="mvt-jax", description="Fit the multivariate Student t to many datasets.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    paper = commands.add_parser("paper", help="run the paper's study and print its tables beside the published ones")
    paper.add_argument("--replicates", type=_whole_number(2), default=500, help="of each design (default: 500)")
    paper.add_argument("--seed", type=_whole_number(0), default=0, help="default: 0")
    paper.add_argument(
        "--design",
        choices=("matched", "stated"),
        default="matched",
        help="matched (the default) is inferred from the published tables; stated uses the paper's scatter",
    )
    paper.add_argument("--out", type=Path, metavar="DIR", help="write the tables, and with matplotlib the figures")

    study = commands.add_parser("study", help="run or resume a Monte Carlo study")
    study.add_argument("spec", type=Path, metavar="SPEC", help="a TOML file")
    study.add_argument("--out", type=Path, metavar="DIR", help="the study's folder; needed unless --dry-run is given")
    study.add_argument("--scheduler", metavar="ADDRESS", help="send the work to this Dask scheduler")
    study.add_argument("--dry-run", action="store_true", help="print the design as it was read, and the disk needed")

    commands.add_parser(
        "verify", help="check the scores and the robustness claims, and compare this machine's GPU with its CPU"
    )
    return parser


def _command(options: argparse.Namespace) -> int:
    from mvt_jax.commands import paper, study, verify

    if options.command == "paper":
        return paper.main(options.replicates, options.seed, options.design, options.out)
    if options.command == "verify":
        return verify.main()
    return study.dry_run(options.spec) if options.dry_run else study.main(options.spec, options.out, options.scheduler)


def _run(options: argparse.Namespace) -> int:
    """A failure that is no fault of ours is told in one line."""
    from mvt_jax.extras import MissingExtraError
    from mvt_jax.study import FolderError, SpecError
    from mvt_jax.study.engine.blocks import FAILED_IN

    try:
        return _command(options)
    except Exception as error:
        blocks = [
            note.removeprefix(FAILED_IN) for note in getattr(error, "__notes__", ()) if note.startswith(FAILED_IN)
        ]
        if not blocks and not isinstance(error, SpecError | FolderError | MissingExtraError | MemoryError | OSError):
            raise
        line = f"{blocks[0]} failed: {type(error).__name__}: {error}" if blocks else str(error)
        if options.command == "study" and not options.dry_run and (blocks or isinstance(error, OSError)):
            line = f"{line.rstrip('.')}. Finished blocks are kept: the same command goes on from them."
        print("mvt-jax:", *line.splitlines(), file=sys.stderr)
        return 2 if isinstance(error, SpecError) else 1


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.command == "study" and options.out is None and not options.dry_run:
        parser.error("study needs --out DIR, or --dry-run")
    try:
        return _run(options)
    except KeyboardInterrupt:
        print("mvt-jax: interrupted", file=sys.stderr)
        return 130
