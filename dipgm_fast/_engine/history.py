"""The record of a run, round by round."""

from typing import NamedTuple

import numpy as np
from dipgm_kernels.runtime.rounds import LOG_COLUMNS

from .._base.checks import Array
from .._base.deferred import Deferred, made
from .run import Run, RunCounts

_COLUMNS = (*LOG_COLUMNS, *RunCounts._fields, "seconds")
_SAMPLED = ("objective", "consensus_error")
_NO_ROWS = np.zeros((0, len(_COLUMNS)))
# Calls of a round each, as for a callback, take far more memory than their rows do.
_MOST_CALLS = 256


class _Call(NamedTuple):
    """The rounds of one compiled call, which share its time evenly."""

    log: Array
    costs: Deferred
    """What each round added, or one row for all."""
    totals: RunCounts
    seconds: float
    total_seconds: float

    def rows(self) -> Array:
        count = len(self.log)
        n_logged = len(LOG_COLUMNS)
        block = np.empty((count, len(_COLUMNS)))
        block[:, :n_logged] = self.log
        block[:, n_logged:] = (*self.totals, self.total_seconds)
        if count > 1:
            costs = np.broadcast_to(made(self.costs), (count, len(self.totals)))
            block[-2::-1, n_logged:-1] -= np.cumsum(costs[:0:-1], axis=0)
            block[:, -1] -= np.arange(count - 1, -1, -1) * (self.seconds / count)
        return block


def columns_of_call(
    log: Array, costs: Deferred, totals: RunCounts, seconds: float
) -> dict[str, Array]:
    """Return the history of a run that took one call, and had no reference."""
    history = History(0)
    history.add(_Call(log, costs, totals, seconds, seconds))
    return history.columns(False)


class History:
    """The cheap measures come from the kernel's log, and are laid out only when they are read.

    `every` > 0 adds the costly ones, and keeps only the rounds that have them.
    """

    def __init__(self, every: int) -> None:
        self.every = every
        self.seconds = 0.0
        self._blocks: list[Array] = []
        self._calls: list[_Call] = []
        self._samples: list[list[float]] = []

    def record(self, run: Run, seconds: float) -> None:
        """Take the rounds of one compiled call."""
        monitor = run.context.monitor
        count = monitor.logged
        self.seconds += seconds
        log = monitor.log[:count].copy()
        self.add(_Call(log, run.costs(count), run.totals(), seconds, self.seconds))
        monitor.logged = 0

    def add(self, call: _Call) -> None:
        self._calls.append(call)
        if len(self._calls) >= _MOST_CALLS:
            self._blocks.append(np.concatenate([call.rows() for call in self._calls]))
            self._calls = []

    def sample(self, run: Run) -> None:
        """The objective at the agents' mean, leaving out constraints, and their relative distance
        from that mean.
        """
        x = run.x
        communicator = run.context.communicator
        problem = run.context.problem.bound
        # Rows that are views of one are equal.
        x, copies = (x[:1], len(x)) if x.strides[0] == 0 else (x, 1)
        mean = communicator.sum(copies * x.sum(axis=0)) / run.context.network.n_agents
        local = [
            problem.objective(mean, np.inf, run.uses_grams, run.context.n_threads),
            copies * np.square(x - mean).sum(),
            copies * np.square(x).sum(),
        ]
        objective, spread, size = communicator.sum(np.array(local))
        self._samples.append(
            [run.context.monitor.round, objective, np.sqrt(spread / size) if size else 0.0]
        )

    def relative_errors(self) -> Array:
        """Return one column alone, which is far quicker than laying out all."""
        logs = (*self._blocks, *(call.log for call in self._calls), _NO_ROWS)
        return np.concatenate([log[:, LOG_COLUMNS.index("relative_error")] for log in logs])

    def tables(self) -> dict[str, Array]:
        return {
            "log": np.concatenate([_NO_ROWS, *self._blocks, *map(_Call.rows, self._calls)]),
            "samples": np.array(self._samples).reshape(-1, 3),
        }

    def restore(self, log: Array, samples: Array, run: Run) -> None:
        # Version 1 had no bits or rows, and version 2 no hops. They are shared out over the rounds.
        n_known = log.shape[1] - len(LOG_COLUMNS) - 1
        shares = np.arange(1, len(log) + 1)[:, None] / max(len(log), 1)
        log = np.column_stack((log[:, :-1], np.floor(shares * run.totals()[n_known:]), log[:, -1]))
        self._blocks = [log]
        self._samples = samples.tolist()
        self.seconds = float(log[:, -1].max(initial=0))

    def columns(self, has_reference: bool) -> dict[str, Array]:
        log, samples = self.tables().values()
        columns = {"round": np.arange(1, len(log) + 1)} | dict(
            zip(_COLUMNS, log.T.copy(), strict=True)
        )
        for name in ("n_inner", *RunCounts._fields):
            columns[name] = columns[name].astype(np.int64)
        if not has_reference:
            del columns["relative_error"]
        if self.every:
            rows = samples[:, 0].astype(np.int64) - 1
            columns = {name: column[rows] for name, column in columns.items()}
            columns |= dict(zip(_SAMPLED, samples.T[1:].copy(), strict=True))
        return columns
