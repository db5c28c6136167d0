"""Runs the iteration for one penalty after another, each time from where the last left off."""

import math

from ..algebra.vectors import copy, fill
from ..compiler.jit import helper, invoke, kernel
from ..compiler.records import Matrix, Record, Vector
from ..runtime.machine import Lead
from ..runtime.services import serve
from ..scaling.coordinates import Coordinates, make_true
from .log import Log
from .root import Root, stay
from .state import RUNNING
from .subproblems.faces import Penalty

# What is noted of each solve.
ERROR, LAST_ROW = range(2)
N_NOTES = 2
# A penalty that takes more rounds than this ends the series, and is left to a solve of its own.
MOST_ROUNDS = 32


class Series(Record):
    """Row k of each matrix belongs to the k-th penalty."""

    root: Root
    running: Lead
    """Runs so many rounds of that root."""
    log: Log
    coordinates: Coordinates
    first_damping: float
    penalty: Penalty
    ridge_of_losses: Vector

    l1: Matrix
    l2: Matrix
    """Summed over the agents."""

    points: Matrix
    """The true ones."""
    pulls: Matrix
    accounts: Matrix
    """What each solve's rounds have sent."""
    notes: Matrix
    has_sums: bool
    """Whether the root's sums at the start are those on all the variables that it needs."""
    period: int
    """`advance` returns after every so many rounds of a solve, and then says so here."""
    is_at_period: bool = False
    n_done: int = 0
    has_begun: bool = False
    """Whether the next penalty's solve is under way."""
    has_ended: bool = False


@helper
def _take_penalty(op: Series) -> None:
    root = op.root
    l1 = op.l1[op.n_done]
    l2 = op.l2[op.n_done]
    has_new_ridge = False
    for j in range(l1.size):
        ridge = op.ridge_of_losses[j] + l2[j]
        has_new_ridge |= ridge != root.ridge[j]
        root.ridge[j] = ridge
        op.penalty.l1[j] = l1[j]
    if has_new_ridge:
        serve(root.choice.building)


@helper
def _begin(op: Series) -> None:
    """If the root still has the sums at the accepted point, the first round needs no pass."""
    root = op.root
    _take_penalty(op)
    stay(root)
    root.is_evaluated = op.has_sums or op.n_done > 0
    root.verdict.damping = op.first_damping
    root.verdict.wants_hessian = False
    root.farthest_value = math.inf
    counts = root.counts
    counts.rounds = 0
    counts.rough_solves = 0
    counts.slow_steps = 0
    counts.rounding_steps = 0
    fill(op.log.account, 0.0)
    op.log.own.n_passes = 0
    op.log.monitor.n_inner = 0
    op.has_begun = True


@helper
def _finish(op: Series) -> None:
    root = op.root
    k = op.n_done
    copy(op.points[k], root.verdict.x if root.verdict.shows_trial else root.accepted.x)
    make_true(op.coordinates, op.points[k])
    copy(op.pulls[k], op.log.own.pulls)
    copy(op.accounts[k], op.log.account)
    op.notes[k, ERROR] = root.verdict.error
    op.notes[k, LAST_ROW] = op.log.monitor.logged
    op.n_done += 1
    op.has_begun = False


@kernel
def advance(op: Series, count: int) -> None:
    """Run at most so many rounds. The last penalty ends the series, as does one that fails."""
    verdict = op.root.verdict
    counts = op.root.counts
    op.is_at_period = False
    while count > 0 and not (op.has_ended or op.is_at_period):
        if not op.has_begun:
            _begin(op)
        to_next_stop = min(MOST_ROUNDS - counts.rounds, op.period - counts.rounds % op.period)
        count -= invoke(op.running, min(count, to_next_stop))
        op.is_at_period = counts.rounds % op.period == 0
        is_claimed = verdict.error <= op.log.monitor.tol
        if is_claimed or verdict.status != RUNNING or counts.rounds == MOST_ROUNDS:
            _finish(op)
            op.has_ended = not is_claimed or op.n_done == op.points.shape[0]
