"""The few sizes for which programs are compiled: rows of a dataset, and fits in a chunk."""

from collections.abc import Iterator

import numpy as np

from mvt_jax.xla.tricks.sums import LANES

# Padding of these sizes costs milliseconds, where compiling for another size costs seconds.
_FEW_DATASETS, _FEW_FITS = 4, 32
_LEAST_COARSE_NUMBERS = 3 * 4096
_MOST_COARSE_WORK = 2**20  # rows times the square of the columns


def _rounded_up(count: int, bits: int) -> int:
    """To a number that has only so many leading bits."""
    step = 2 ** max(0, count.bit_length() - bits)
    return -(-count // step) * step


def padded_rows(n: int) -> int:
    """Round n up to whole vectors, and to one of 16 sizes for each doubling."""
    return _rounded_up(-(-n // LANES) * LANES, 5)


def _coarse_rows(n: int, columns: int) -> int:
    least = 2 ** ((_LEAST_COARSE_NUMBERS // max(columns, 3)).bit_length() - 1) if columns < 512 else LANES
    return max(least, _rounded_up(n, 1))


def row_classes(lengths: np.ndarray, padded: bool) -> np.ndarray:
    """The rows of each dataset's program. Datasets of different n share sizes a factor of four apart."""
    classes = [padded_rows(int(lengths.max())) if padded else int(lengths.max())]
    while classes[0] >= 128:
        classes.insert(0, padded_rows(classes[0] // 4))
    return np.asarray(classes)[np.searchsorted(classes, lengths)]


def small_job_rows(lengths: np.ndarray, columns: int, datasets: int, fits: int) -> int | None:
    """One coarse size for a job so small that padding is free: a few datasets, or a short list of unlike ones."""
    rows = _coarse_rows(int(lengths.max()), columns)
    few = datasets <= _FEW_DATASETS and fits <= _FEW_FITS
    short_list = lengths.min() < lengths.max() and fits * rows * columns**2 <= _MOST_COARSE_WORK
    return rows if short_list or (few and rows * columns**2 <= _MOST_COARSE_WORK) else None


def chunk_count(count: int, most: int, workers: int) -> int:
    """The fewest chunks of at most `most` that give every worker the same number."""
    return max(1, min(count, -(-count // (most * workers)) * workers))


def even_slices(count: int, chunks: int) -> Iterator[slice]:
    """Their lengths differ by at most one."""
    return (slice(count * number // chunks, count * (number + 1) // chunks) for number in range(chunks))


def accelerator_chunks(count: int, most: int, devices: int) -> tuple[int, int]:
    """How many chunks, and the fits in their program: rounded up by under an eighth, to serve nearby batch sizes."""
    unit = 2 ** max(0, most.bit_length() - 4)
    chunks = chunk_count(count, most // unit * unit, devices)
    return chunks, _rounded_up(-(-count // chunks), 4)


def power_of_four(count: int) -> int:
    return 4 ** (((count - 1).bit_length() + 1) // 2)
