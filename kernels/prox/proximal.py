"""How penalties are called, and the step that applies each agent's own.

A prox minimises g(x) + ½ Σ_j (x_j − v_j)² / (step · work.metric[j]) into `out`, and returns a bound
on its error: 0 if it is exact. An inexact one keeps its warm start in `state`, aims at
`work.tolerance`, and reports through `finish`. No entry of the metric exceeds 1.
"""

import math

from ..algebra.vectors import fill
from ..compiler.jit import Callback, helper, invoke, kernel
from ..compiler.records import Integers, Matrix, Record, Vector
from ..compiler.shuffles import total
from ..compiler.simd import LANES, fma, load, splat, store
from ..runtime.machine import Workspace
from ..runtime.rounds import CAPPED, INNER, INNER_ERROR, Monitor

# By default a prox may err by this share of the agent's last move, which leaves the rate as it is.
_SHARE_OF_MOVE = 0.01
# Errors that fall as round**-1.1 have a finite sum, as D-iPGM's proof needs.
_SUMMABLE_POWER = -1.1


class Prox(Callback):
    @staticmethod
    def takes(v: Vector, step: float, out: Vector, state: Vector, work: Workspace) -> float:
        return 0.0


class Value(Callback):
    """g(x). A constraint counts as met within a distance of `slack`."""

    @staticmethod
    def takes(x: Vector, slack: float, work: Workspace) -> float:
        return 0.0


@helper
def finish(work: Workspace, iterations: int, error: float, settled: bool) -> bool:
    """Whether an inner loop ends here. `settled` means that only rounding is left, whatever the
    bound says.
    """
    if not (settled or error <= work.tolerance or iterations >= work.limit):
        return False
    work.iterations += iterations
    work.settled = settled
    work.capped |= not (settled or error <= work.tolerance)
    return True


@kernel
def call_prox(
    prox: Prox, v: Vector, step: float, out: Vector, state: Vector, work: Workspace
) -> float:
    return invoke(prox, v, step, out, state, work)


@kernel
def call_value(value: Value, x: Vector, slack: float, work: Workspace) -> float:
    return invoke(value, x, slack, work)


class ToleranceSchedule(Record):
    """ε_k = factors[k − first_round] · (the agent's last move, if `by_move`), and at least `floor`.

    Without factors, ε_k is a share of the last move and at most a summable share of the prox's
    argument.
    """

    monitor: Monitor
    factors: Vector
    first_round: int = 0
    by_move: bool
    floor: float
    warm: bool
    limit: int


class Penalties(Record):
    """Agent i uses proxes[which[i]] on the first `n_features` entries, with
    states[state_at[i]:state_at[i + 1]].
    """

    proxes: list[Prox]
    which: Integers
    states: Vector
    state_at: Integers
    n_features: int
    schedule: ToleranceSchedule


class Proximal(Record):
    """out = prox(v).

    `previous` holds last round's `x`, and has no rows when every prox is exact.
    """

    penalties: Penalties
    steps: Vector
    v: Matrix
    x: Matrix
    previous: Matrix
    out: Matrix
    stretch: float = 1.0
    """A factor on all the steps, for methods that change them as they go."""
    stretch_used: float = 1.0


@helper
def note_stretch(op: Proximal, first: int) -> None:
    """Only if it is new, as a write takes the record out of the other threads' caches."""
    if first == 0 and op.stretch_used != op.stretch:
        op.stretch_used = op.stretch


@helper
def _tolerance(schedule: ToleranceSchedule, move: float, summable: float) -> float:
    if schedule.factors.size == 0:
        return _SHARE_OF_MOVE * min(move, summable)
    factor = schedule.factors[schedule.monitor.round - schedule.first_round]
    return max(factor * move if schedule.by_move and factor else factor, schedule.floor)


@helper
def _begin(op: Proximal, agent: int) -> tuple[float, float]:
    """Primal inner solvers start from the agent's iterate. Returns how far that has moved, and the
    size of v.
    """
    x = op.x
    previous = op.previous
    v = op.v
    out = op.out
    width = op.v.shape[1]
    moves = sizes = splat(0.0)
    for p in range(agent * width, (agent + 1) * width, LANES):
        own = load(x, p)
        moves = fma(own - load(previous, p), own - load(previous, p), moves)
        sizes = fma(load(v, p), load(v, p), sizes)
        store(previous, p, own)
        store(out, p, own)
    return math.sqrt(total(moves)), math.sqrt(total(sizes))


@helper
def apply_prox(
    penalties: Penalties, agent: int, v: Vector, step: float, out: Vector, work: Workspace
) -> float:
    n = penalties.n_features
    state = penalties.states[penalties.state_at[agent] : penalties.state_at[agent + 1]]
    for j in range(n, v.size):
        out[j] = v[j]
    return invoke(penalties.proxes[penalties.which[agent]], v[:n], step, out[:n], state, work)


@kernel
def exact_prox_step(op: Proximal, first: int, last: int, sums: Vector, work: Workspace) -> None:
    note_stretch(op, first)
    for agent in range(first, last):
        apply_prox(
            op.penalties, agent, op.v[agent], op.stretch * op.steps[agent], op.out[agent], work
        )


@kernel
def inexact_prox_step(op: Proximal, first: int, last: int, sums: Vector, work: Workspace) -> None:
    penalties = op.penalties
    schedule = penalties.schedule
    note_stretch(op, first)
    decay = (schedule.monitor.round + 1.0) ** _SUMMABLE_POWER
    for agent in range(first, last):
        move, size = _begin(op, agent)
        if not schedule.warm:
            fill(penalties.states[penalties.state_at[agent] : penalties.state_at[agent + 1]], 0.0)
        work.tolerance = _tolerance(
            schedule, move if schedule.monitor.round else math.inf, decay * size
        )
        work.limit = schedule.limit
        work.iterations = 0
        work.capped = False
        work.settled = True
        error = apply_prox(
            penalties, agent, op.v[agent], op.stretch * op.steps[agent], op.out[agent], work
        )
        sums[INNER] += work.iterations
        sums[CAPPED] += work.capped
        sums[INNER_ERROR] += 0.0 if work.settled else error * error
