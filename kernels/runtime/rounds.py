"""The loop over rounds, and the test that ends it."""

import math

from ..algebra.vectors import EPSILON, square
from ..compiler.jit import Callback, helper, invoke, kernel
from ..compiler.records import Integers, Matrix, Record, Vector
from ..compiler.shuffles import total
from ..compiler.simd import LANES, WIDE, at, fma, load, splat
from .machine import Lead, Phase, Team, Workspace, run_phase

# The network-wide sums of a round. A method may use slots from N_SUMS on.
CHANGE, SIZE, SCALE, ERROR, INNER, INNER_ERROR, CAPPED, GRADIENTS = range(8)
N_SUMS = 8

RUNNING, PAUSED, CONVERGED, DIVERGED = range(4)
LOG_COLUMNS = ("residual", "relative_error", "n_inner")

# A change this small beside the state's own size is rounding.
_ROUNDING = 8 * EPSILON
# So is one up to this many times larger, once it has stopped falling.
_STALL = 64.0
# It has stopped if, after the first rounds, its logarithm fell by less than this over the window.
_FIRST_ROUNDS = 16
_LEAST_FALL = 0.1
# A dual that grows without end, as when constraints clash, must not make every change look like
# rounding. So the state's size counts only up to x's, plus this many times the first change.
_MOST_DUAL_GROWTH = 1e6
# A change this many times the first is divergence, though it has not yet overflowed.
_BLOW_UP = 1e30
# The window over which the change's decay is observed moves on when the run has grown by one part
# in this many.
_WINDOW_PARTS = 6
# The consensus error is noted so many times while the rounds grow by a factor of e.
_SPREADS_PER_LOG = 12
N_SPREADS = 256


class Monitor(Record):
    """The run's counters, and what it takes to stop."""

    totals: Vector
    log: Matrix
    spreads: Matrix
    """If it has rows, they get some rounds and their consensus errors. The rest stay 0."""
    tol: float
    reference_size: float
    """√N ‖x_ref‖, or 0 without a reference."""
    contraction: float
    """What the state's distance from the fixed point is assumed to shrink by per round, at worst.
    """
    may_stop: bool = True
    earliest_stop: int = 0
    measured: bool = True
    """Whether this round's change is a fixed-point residual."""
    pause_below: float = -1.0
    round: int = 0
    logged: int = 0
    n_inner: int = 0
    n_capped: int = 0
    n_gradients: int = 0
    last_capped: int = 0
    change: float = math.inf
    first_change: float = 0.0
    residual: float = math.inf
    old_round: int = 0
    old_change: float = 0.0
    new_round: int = 0
    new_change: float = 0.0


class Control(Callback):
    """A method's decision after each round, from the sums. Returns RUNNING or PAUSED."""

    @staticmethod
    def takes(monitor: Monitor) -> int:
        return RUNNING


class Program(Record):
    team: Team
    openings: list[Lead]
    """These set what changes from round to round."""
    phases: list[Phase]
    gates: Integers
    """For each phase, the place of the flag without which it is skipped, or −1 if it has none."""
    flags: Vector
    reductions: list[Lead]
    """These add other processes' sums to the totals."""
    controls: list[Control]
    monitor: Monitor
    x: Matrix
    first_entries: Integers
    """Where each agent's vector begins in x if agents lie across SIMD lanes, and else empty."""


class Distance(Record):
    """`reference` has one row for all, or as many as x."""

    x: Matrix
    reference: Matrix


@kernel
def distance_step(op: Distance, first: int, last: int, sums: Vector, work: Workspace) -> None:
    x = op.x
    reference = op.reference
    squares = splat(0.0)
    width = x.shape[1]
    for row in range(first * width, last * width, width):
        own = row if reference.shape[0] > 1 else 0
        for j in range(0, width, LANES):
            difference = load(x, row + j) - load(reference, own + j)
            squares = fma(difference, difference, squares)
    sums[ERROR] += total(squares)


@helper
def _observed_contraction(monitor: Monitor) -> float:
    """The mean decay of the change per round, over roughly the last quarter of the run."""
    if monitor.round >= monitor.new_round + 2 + monitor.new_round // _WINDOW_PARTS:
        monitor.old_round = monitor.new_round
        monitor.old_change = monitor.new_change
        monitor.new_round = monitor.round
        monitor.new_change = monitor.change
    if not monitor.old_change > monitor.change:
        return 0.0
    return math.log(monitor.old_change / monitor.change) / (monitor.round - monitor.old_round)


@helper
def _is_solved(monitor: Monitor) -> bool:
    """A small change counts only if, summed over all the rounds to come, it stays within the
    tolerance.
    """
    totals = monitor.totals
    change = monitor.change
    size = math.sqrt(totals[SIZE])
    largest_scale = size + _MOST_DUAL_GROWTH * monitor.first_change
    scale = min(math.sqrt(totals[SCALE]), largest_scale) + monitor.first_change
    observed = _observed_contraction(monitor)
    rounding = _ROUNDING * scale
    fall = observed * (monitor.round - monitor.old_round)
    if monitor.old_round > _FIRST_ROUNDS and fall < _LEAST_FALL:
        rounding *= _STALL
    allowed = monitor.tol * size
    small = change <= max(allowed * min(monitor.contraction, observed), rounding)
    are_proxes_accurate = math.sqrt(totals[INNER_ERROR]) <= max(allowed, rounding)
    return small and are_proxes_accurate and totals[CAPPED] == 0


@helper
def _count_round(monitor: Monitor) -> None:
    totals = monitor.totals
    monitor.round += 1
    monitor.n_inner += int(totals[INNER])
    monitor.n_gradients += int(totals[GRADIENTS])
    monitor.n_capped += int(totals[CAPPED])
    if totals[CAPPED]:
        monitor.last_capped = monitor.round


@helper
def _log_round(monitor: Monitor, error: float) -> None:
    """Write one line of LOG_COLUMNS."""
    line = monitor.log[monitor.logged]
    line[0] = monitor.residual
    line[1] = error
    line[2] = monitor.totals[INNER]
    monitor.logged += 1


@helper
def _judge(program: Program) -> int:
    """Return whether the run goes on, pauses, has diverged, or proposes that it has converged."""
    monitor = program.monitor
    totals = monitor.totals
    _count_round(monitor)
    verdict = RUNNING
    for c in range(len(program.controls)):
        verdict = max(verdict, invoke(program.controls[c], monitor))

    change = math.sqrt(totals[CHANGE])
    solved = False
    if monitor.first_change == 0.0:
        monitor.first_change = change
    if monitor.measured:
        monitor.change = change
        monitor.residual = change / max(math.sqrt(totals[SCALE]), change) if change else 0.0
        solved = _is_solved(monitor)
        if change <= monitor.pause_below:
            verdict = PAUSED
    error = math.nan
    if monitor.reference_size:
        error = math.sqrt(totals[ERROR]) / monitor.reference_size
        solved = error <= monitor.tol
    _log_round(monitor, error)
    if not (change <= _BLOW_UP * monitor.first_change and change < math.inf):
        return DIVERGED
    may_stop = monitor.tol > 0 and monitor.may_stop and monitor.round >= monitor.earliest_stop
    return CONVERGED if solved and may_stop else verdict


@helper
def _collect(program: Program) -> None:
    """Move the chunks' partial sums into the totals, always in the same order."""
    sums = program.team.sums
    totals = program.monitor.totals
    for slot in range(totals.size):
        totals[slot] = 0.0
    for chunk in range(sums.shape[0]):
        for slot in range(totals.size):
            totals[slot] += sums[chunk, slot]
            sums[chunk, slot] = 0.0


@helper
def _spread_of_rows(x: Matrix) -> tuple[float, float]:
    """Return the squares of ‖x − its mean over the agents‖ and of ‖x‖."""
    spread = size = splat(0.0)
    for j in range(0, x.shape[1], LANES):
        mean = splat(0.0)
        for p in range(j, x.size, x.shape[1]):
            mean += load(x, p)
        mean *= splat(1.0 / x.shape[0])
        for p in range(j, x.size, x.shape[1]):
            spread = fma(load(x, p) - mean, load(x, p) - mean, spread)
            size = fma(load(x, p), load(x, p), size)
    return total(spread), total(size)


@helper
def _spread_in_lanes(x: Matrix, first_entries: Integers) -> tuple[float, float]:
    spread = size = 0.0
    for j in range(0, x.shape[1], WIDE):
        mean = 0.0
        for p in first_entries:
            mean += at(x, p + j)
        mean /= first_entries.size
        for p in first_entries:
            spread += square(at(x, p + j) - mean)
            size += square(at(x, p + j))
    return spread, size


@helper
def _note_spread(program: Program) -> None:
    """Note the relative consensus error, in rounds that lie evenly on a logarithmic axis."""
    spreads = program.monitor.spreads
    slot = int(_SPREADS_PER_LOG * math.log(program.monitor.round))
    if slot >= spreads.shape[0] or spreads[slot, 0]:
        return
    if program.first_entries.size:
        spread, size = _spread_in_lanes(program.x, program.first_entries)
    else:
        spread, size = _spread_of_rows(program.x)
    spreads[slot, 0] = program.monitor.round
    spreads[slot, 1] = math.sqrt(spread / size) if size else 0.0


@kernel
def run_rounds(program: Program, count: int) -> int:
    """Up to `count` rounds, which the log must have room for."""
    for _ in range(count):
        for k in range(len(program.openings)):
            invoke(program.openings[k], 1)
        for p in range(len(program.phases)):
            if program.gates[p] < 0 or program.flags[program.gates[p]]:
                run_phase(program.team, program.phases[p])
        _collect(program)
        for r in range(len(program.reductions)):
            invoke(program.reductions[r], 1)
        verdict = _judge(program)
        if program.monitor.spreads.size:
            _note_spread(program)
        if verdict != RUNNING:
            return verdict
    return RUNNING
