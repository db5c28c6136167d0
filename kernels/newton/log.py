"""What each round leaves for the history."""

import math

from ..compiler.jit import helper, kernel
from ..compiler.records import Matrix, Record, Vector
from ..network.booking import BITS, HOPS, REQUEST_NUMBERS
from ..runtime.rounds import Monitor
from ..smooth.summed.evaluation import Evaluation
from .state import Verdict

N_TOTALS = 4


class Log(Record):
    monitor: Monitor
    account: Vector
    """The method's, in the books."""
    own: Evaluation
    totals: Matrix
    """For each round of a call: the numbers in requests, the bits, the passes and the hops."""


@helper
def log_round(log: Log, verdict: Verdict) -> None:
    monitor = log.monitor
    row = monitor.logged
    monitor.round += 1
    monitor.logged += 1
    monitor.n_inner += verdict.n_inner
    monitor.residual = min(verdict.error, 1.0)
    monitor.log[row, 0] = monitor.residual
    monitor.log[row, 1] = math.nan
    monitor.log[row, 2] = verdict.n_inner
    log.totals[row, 0] = log.account[REQUEST_NUMBERS]
    log.totals[row, 1] = log.account[BITS]
    log.totals[row, 2] = log.own.n_passes
    log.totals[row, 3] = log.account[HOPS]


@kernel
def log_verdict(log: Log, verdict: Verdict) -> None:
    """For the rounds that the root's loop does not see."""
    log_round(log, verdict)
