"""Fit a few datasets on a CPU with a program for each piece of the solver, and the choices between them in Python.

Compiling is nearly all that such a job costs. The pieces compile side by side, a start is compiled only
if it is used, and every start shares the programs that follow it. The choices are those of `Accelerated`.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mvt_jax.numerics.algebra import Algebra
from mvt_jax.solvers.newton.accelerated import Accelerated, init_start, retry_starts, search
from mvt_jax.solvers.newton.report import report
from mvt_jax.solvers.problem import Dataset, Settings, Solution, screen
from mvt_jax.solvers.starts.basic import Start, quick_start
from mvt_jax.solvers.starts.robust import robust_start_and_usability
from mvt_jax.solvers.status import Status
from mvt_jax.xla import programs
from mvt_jax.xla.kernels import as_single_kernel


def _screened(columns: Dataset, algebra: Algebra, nan_policy: str) -> Any:
    return screen(columns.transposed(), algebra, nan_policy)


def _piece(function: Callable[..., Any], algebra: Algebra, options: tuple[Any, ...], *arguments: Any) -> Any:
    def is_start(part: Any) -> bool:
        return isinstance(part, Start)

    def in_common_form(part: Any) -> Any:
        return part.in_common_form() if is_start(part) else part

    def run(zero: Any) -> Any:
        result = function(*arguments, algebra, *options)
        return jax.tree.map(in_common_form, result, is_leaf=is_start), zero

    with algebra.on_one_core():
        return run(np.int32(0)) if algebra.calls_library else as_single_kernel(run)


class Pieces:
    """For datasets of one shape, laid out by columns."""

    def __init__(self, solver: Accelerated, retries: bool, device: Any) -> None:
        self._solver, self._retries, self._device = solver, retries, device
        self._programs: dict[Callable[..., Any], programs.Traced] = {}

    def _traced(self, function: Callable[..., Any], *arguments: Any) -> programs.Traced:
        if function not in self._programs:
            static = function, self._solver.algebra, (self._solver.nan_policy,) * (function is _screened)
            self._programs[function] = programs.traced(_piece, static, arguments, self._device)
        return self._programs[function]

    def _run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._traced(function, *arguments).compiled()(*arguments)[0]

    def _begin(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Set a piece compiling, and give the types of its results."""
        program = self._traced(function, *arguments)
        program.compile_in_background()
        return program.result_types[0]

    def _begin_all(self, columns: Dataset, settings: Settings) -> None:
        data = self._begin(_screened, columns)
        if self._retries:
            start = self._begin(retry_starts, data).medians
        elif settings.init is not None:
            start = self._begin(init_start, data, settings)
        elif self._solver.robust:
            start = self._begin(robust_start_and_usability, data)[0]
        else:
            start = self._begin(quick_start, data)
        settings = settings._replace(init=None)
        self._begin(report, data, settings, start, self._begin(search, start, data, settings, np.False_), np.False_)

    def solve(self, columns: Dataset, variants: list[Settings]) -> list[Solution]:
        """The first attempt for each of the settings; or if `retries`, the second."""
        if not self._programs:
            self._begin_all(columns, variants[0])
        data = self._run(_screened, columns)

        def solve_from(start: Start, settings: Settings, singular: Any = np.False_) -> Solution:
            settings = settings._replace(init=None)
            end = self._run(search, start, data, settings, singular)
            return self._run(report, data, settings, start, end, np.bool_(self._solver.robust))

        if self._retries:
            medians, wide, singular = self._run(retry_starts, data)

            def retried(settings: Settings) -> Solution:
                first = solve_from(medians, settings, singular)
                if int(first.status) != Status.COLLAPSED:
                    return first
                second = solve_from(medians._replace(point=wide), settings, singular)
                return second if int(second.status) <= Status.DF_AT_BOUND else first

            return list(map(retried, variants))
        if variants[0].init is not None:
            return [solve_from(self._run(init_start, data, settings), settings) for settings in variants]
        start, usable = self._run(robust_start_and_usability, data) if self._solver.robust else (None, False)
        start = start if usable else self._run(quick_start, data)
        return [solve_from(start, settings) for settings in variants]
