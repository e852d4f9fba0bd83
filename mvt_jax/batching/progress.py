"""A progress bar that keeps out of the way of short calls and of logs."""

import time
from typing import Any

_QUIET_SECONDS = 2.0


class ProgressBar:
    """`show=None` draws on a terminal or in a notebook, once the work has run for two seconds."""

    def __init__(self, total: int, unit: str, show: bool | None, done: int = 0) -> None:
        self._total, self._unit, self._show = total, unit, show
        self._done = self._done_before = done
        self._started = time.monotonic()
        self._bar: Any = None

    def __enter__(self) -> "ProgressBar":
        self.advance(0)
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def advance(self, count: int) -> None:
        self._done += count
        elapsed = time.monotonic() - self._started
        if self._bar is None and (self._show or (self._show is None and elapsed > _QUIET_SECONDS)):
            self._open()
        if self._bar is not None:
            rate = (self._done - self._done_before) / max(elapsed, 1e-3)
            self._bar.update(self._bar.task_ids[0], completed=self._done, rate=rate)

    def _open(self) -> None:
        from rich import progress
        from rich.console import Console

        console = Console(stderr=True)
        if self._show is None and not (console.is_terminal or console.is_jupyter):
            self._show = False
            return
        counts = f"{{task.completed:,}}/{{task.total:,}} {self._unit}, {{task.fields[rate]:,.0f}}/s, left:"
        columns = (progress.BarColumn(), progress.TextColumn(counts), progress.TimeRemainingColumn())
        self._bar = progress.Progress(*columns, console=console, transient=self._show is None)
        self._bar.add_task("", total=self._total, completed=self._done, rate=0.0)
        self._bar.start()
