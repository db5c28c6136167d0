"""The record of a run, round by round."""

import numpy as np
from dipgm_kernels.runtime.rounds import LOG_COLUMNS

from .._base.checks import Array
from .run import Costs, Run

_COLUMNS = (*LOG_COLUMNS, *Costs._fields, "seconds")
_SAMPLED = ("objective", "consensus_error")


class History:
    """The cheap measures come from the kernel's log. `every` > 0 adds the costly ones, and keeps
    those rounds.
    """

    def __init__(self, every: int) -> None:
        self.every = every
        self.seconds = 0.0
        self._blocks = [np.zeros((0, len(_COLUMNS)))]
        self._samples: list[list[float]] = []

    def record(self, run: Run, seconds: float) -> None:
        """Take the rounds of one compiled call, which share its time evenly."""
        monitor, count = run.setting.monitor, run.setting.monitor.logged
        self.seconds += seconds
        block = np.empty((count, len(_COLUMNS)))
        block[:, :3], block[:, 3:] = monitor.log[:count], (*run.totals(), self.seconds)
        if count > 1:
            block[-2::-1, 3:-1] -= np.cumsum(run.costs(count)[:0:-1], axis=0)
            block[:, -1] -= np.arange(count - 1, -1, -1) * (seconds / count)
        self._blocks.append(block)
        monitor.logged = 0

    def sample(self, run: Run) -> None:
        """The objective at the agents' mean, leaving out constraints, and their relative distance
        from that mean.
        """
        x, communicator, problem = run.x, run.setting.communicator, run.setting.problem.bound
        # Rows that are views of one are equal.
        x, copies = (x[:1], len(x)) if x.strides[0] == 0 else (x, 1)
        mean = communicator.sum(copies * x.sum(axis=0)) / run.setting.network.n_agents
        local = [
            problem.objective(mean, np.inf),
            copies * np.square(x - mean).sum(),
            copies * np.square(x).sum(),
        ]
        objective, spread, size = communicator.sum(np.array(local))
        self._samples.append(
            [run.setting.monitor.round, objective, np.sqrt(spread / size) if size else 0.0]
        )

    def tables(self) -> dict[str, Array]:
        return {
            "log": np.concatenate(self._blocks),
            "samples": np.array(self._samples).reshape(-1, 3),
        }

    def restore(self, log: Array, samples: Array, run: Run) -> None:
        # Version 1 had no bits or rows, and version 2 no hops. They are shared out over the rounds.
        n_known = log.shape[1] - len(LOG_COLUMNS) - 1
        shares = np.arange(1, len(log) + 1)[:, None] / max(len(log), 1)
        log = np.column_stack((log[:, :-1], np.floor(shares * run.totals()[n_known:]), log[:, -1]))
        self._blocks, self._samples, self.seconds = (
            [log],
            samples.tolist(),
            float(log[:, -1].max(initial=0)),
        )

    def columns(self, has_reference: bool) -> dict[str, Array]:
        log, samples = self.tables().values()
        columns = {"round": np.arange(1, len(log) + 1)} | dict(
            zip(_COLUMNS, log.T.copy(), strict=True)
        )
        for name in ("n_inner", *Costs._fields):
            columns[name] = columns[name].astype(np.int64)
        if not has_reference:
            del columns["relative_error"]
        if self.every:
            rows = samples[:, 0].astype(np.int64) - 1
            columns = {name: column[rows] for name, column in columns.items()}
            columns |= dict(zip(_SAMPLED, samples.T[1:].copy(), strict=True))
        return columns
