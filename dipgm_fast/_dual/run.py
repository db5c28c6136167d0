"""The dual route as the driver sees it, in every process."""

import functools
import math
import zlib
from collections.abc import Callable

import numpy as np
from dipgm_kernels.compiler.records import Record
from dipgm_kernels.smooth.layout import Rows

from .._base.checks import Array
from .._base.deferred import Deferred, EqualRows
from .._certificate.certificate import Answer
from .._engine.context import SolveContext
from .._engine.pacing import Pace
from .._engine.run import AgreedRun, Saved
from .._machine import nanoseconds
from .._results.outcome import Outcome
from .._rows.merged import sums_by_agent
from . import progress
from .ascent import DualAscent
from .terms import ElasticNet, multipliers_of

_MARK = float(zlib.crc32(b"dual route"))
# The vectors that last from round to round.
_KEPT = {
    "rows": ("u", "margin", "trial"),
    "features": ("force", "x"),
    "ascent": ("leads", "short_steps"),
    "progress": ("latest", "earlier"),
}


def _dual(rows: Rows, u: Array, mean: Array) -> Array:
    """All agents' penalties pull alike, so only their rows set them apart."""
    return sums_by_agent(rows, len(mean), u) - mean


class DualRun(AgreedRun):
    """A round is one step of `DualAscent`.

    A warm start needs the multipliers of an earlier result. A starting point alone is shown until
    the first round, and has no effect on the rounds.

    Args:
        gives_way: Tells, from the rounds so far and the point, whether another route takes over.
    """

    route = "dual"
    gives_way_at = (Outcome.STALLED, Outcome.ROUNDING)
    hands_over_x = True

    def __init__(
        self, context: SolveContext, net: ElasticNet, gives_way: Callable[[int, Array], bool]
    ) -> None:
        super().__init__(context, Pace(nanoseconds.LONGEST_ROUND, 1, 1, True))
        self._ascent = ascent = DualAscent(context, net)
        self._gives_way = gives_way
        self._least_ridge = float(net.ridge.min())
        start = context.common_start()
        self._point = ascent.x if start is None else start.copy()
        self._progress = progress.Progress(latest=ascent.x, earlier=ascent.x)
        if context.start.hints.get("terms") == _MARK:
            given = context.start.inner_state
            if given is None or given.shape != ascent.rows.u.shape:
                # Those of other processes may fit, and all must take part in the sums.
                given = ascent.rows.u
            ascent.start_from(np.nan_to_num(given))

    def _take_round(self) -> None:
        ascent = self._ascent
        with np.errstate(all="ignore"):
            ascent.take_round()
            self._point = ascent.x
            distance = math.sqrt(2 * abs(ascent.state.gap) / self._least_ridge)
            progress.review(self._progress, self._point, len(ascent.features.x), distance)
        self.context.add_gradients(1)

    def advance(self, count: int, parallel: bool) -> Outcome | None:
        if not self.has_ended:
            self._take_round()
        has_reference = self.context.x_ref is not None
        if self.log_round(self._progress.error):
            return Outcome.CONVERGED
        if self.has_ended:
            return Outcome.ELSEWHERE if has_reference else Outcome.ROUNDING
        gives_way = self._gives_way(self._progress.n_rounds, self._point)
        return Outcome.STALLED if gives_way or progress.has_stalled(self._progress) else None

    # What it has found

    @property
    def has_ended(self) -> bool:
        return progress.is_at_rest(self._progress)

    def _shown(self) -> Array:
        return self._point.copy()

    def best_point(self, is_close: bool) -> Array:
        return self._shown()

    def answer(self) -> Answer:
        ascent = self._ascent
        multipliers = multipliers_of(self.context, ascent.rows, ascent.features, self._point)
        return Answer(self.best_point(True), multipliers, self._progress.error)

    def snapshot(self) -> tuple[Deferred, Deferred]:
        smooth = self.context.smooth
        mean = np.zeros(smooth.n)
        mean[: smooth.n_inputs] = -self._ascent.features.force / self.context.graph.n_agents
        dual = functools.partial(_dual, smooth.rows, self._ascent.rows.u.copy(), mean)
        return EqualRows(self._shown(), smooth.n_agents), dual

    def inner_state(self) -> tuple[Array, float]:
        return self._ascent.rows.u.copy(), _MARK

    # Checkpoints

    def _records(self) -> dict[str, Record]:
        ascent = self._ascent
        return {
            "rows": ascent.rows,
            "features": ascent.features,
            "ascent": ascent.state,
            "progress": self._progress,
        }

    def save(self) -> Saved:
        saved = Saved({"shown": self._shown()}, {})
        for name, record in self._records().items():
            saved.records[name] = record.scalars()
            for field in _KEPT[name]:
                saved.arrays[f"{name}/{field}"] = getattr(record, field).copy()
        return saved

    def restore(self, saved: Saved) -> None:
        self._point = saved.arrays["shown"].copy()
        for name, record in self._records().items():
            record.set_scalars(saved.records[name])
            for field in _KEPT[name]:
                getattr(record, field)[:] = saved.arrays[f"{name}/{field}"]
