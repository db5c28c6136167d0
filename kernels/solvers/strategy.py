"""What method="accelerated" does next, decided after each round from the network-wide sums alone.

Anderson's extrapolation runs for as long as it cuts the residual quickly. Restarted momentum, which
does better when the problem is badly conditioned or the active set keeps changing, runs in between.
Algorithm 1 is the safeguard.
"""

import math

from ..algebra.vectors import EPSILON, clip, fill
from ..compiler.jit import helper, kernel
from ..compiler.records import Record
from ..runtime.rounds import CHANGE, PAUSED, RUNNING, SCALE, Monitor
from .accelerated import (
    ANDERSON,
    DRIFT_A,
    DRIFT_B,
    DUAL_TRAVEL,
    MOMENTUM,
    NEWEST,
    PLAIN,
    PRIMAL_TRAVEL,
    PRODUCTS,
    UPHILL,
    Accelerated,
)
from .anderson import forget, remember, solve_weights

NOTHING, REMOVE_DRIFT, BEGIN_FALLBACK, END_FALLBACK = range(4)

# An extrapolation is undone if it raises the residual this many times above the best of its spell.
_REJECTION = 4.0
# A bounded gradient keeps the residual small far from the optimum, so it is also undone if it may
# have raised the objective by more than this share of the first round's fall.
_RISE = 0.3
# That allowance falls as (1 + rounds/30)**-1.1, so that the rises have a finite sum.
_RISE_ROUNDS = 30
_RISE_POWER = 1.1
# Anderson goes on while it cuts the residual by this factor in this many rounds.
_ANDERSON_GAIN = 0.6
_ANDERSON_PATIENCE = 40
# Momentum needs some rounds to build up, so a spell of it lasts at least this long.
_LEAST_MOMENTUM_SPELL = 60
# An epoch of momentum is restarted when it goes uphill, but not in its first rounds. It is also
# restarted once it has lasted half of the run and so many rounds more.
_LEAST_EPOCH = 5
_EPOCH_GRACE = 10
# One epoch's evidence moves the balance by at most the root of this factor, and within this range.
_MOST_REBALANCE = 1e2
_LEAST_BALANCE = 1e-8
_MOST_BALANCE = 1e3
# Algorithm 1 first steps in after this many rounds without progress, or when the residual is this
# many times its record.
_FIRST_FALLBACK = 1000
_BLOW_UP = 1e8
# The duals' drift is removed, at the cost of a sum, once it is this share of the squared residual.
_MOST_DRIFT = 0.1


class Strategy(Record):
    method: Accelerated
    n_agents: int
    request: int = NOTHING
    """What the driver is asked to do while the run is paused."""
    rounds: int = 0
    first_fall: float = 0.0
    balance: float = 0.1
    """The ratio of dual to primal travel, in steps. Its reciprocal is the longest that momentum may
    stretch a step.
    """
    spell_end: int = _ANDERSON_PATIENCE
    spell_best: float = math.inf
    spell_goal: float = math.inf
    momentum_rounds: int = 0
    epoch: int = 0
    record: float = math.inf
    """The residual at the anchor, which moves whenever this is halved."""
    fallback_due: int = _FIRST_FALLBACK
    left_at: float = math.inf
    """The residual of the accelerated sequence when a fallback interrupted it."""


@helper
def _begin(plan: Strategy, mode: int) -> None:
    op = plan.method
    op.mode = mode
    op.theta = 1.0
    op.n_weights = 0
    plan.epoch = 0
    forget(op.memory)
    plan.spell_best = plan.spell_goal = math.inf
    if mode == ANDERSON:
        plan.spell_end = plan.rounds + _ANDERSON_PATIENCE
    elif mode == MOMENTUM:
        plan.spell_end = plan.rounds + max(_LEAST_MOMENTUM_SPELL, plan.momentum_rounds // 2)
    else:
        plan.spell_end = plan.rounds + plan.rounds // 8


@helper
def _after_anderson(plan: Strategy, monitor: Monitor, residual: float) -> None:
    op = plan.method
    totals = monitor.totals
    memory = op.memory
    if plan.first_fall == 0.0:
        plan.first_fall = max(monitor.first_change, residual) ** 2 / op.prox.stretch
    allowance = _RISE * plan.first_fall / (1 + plan.rounds / _RISE_ROUNDS) ** _RISE_POWER
    if op.n_weights and not (
        residual <= _REJECTION * plan.spell_best and totals[UPHILL] <= allowance
    ):
        # Taking this round's change off its output gives back the output before.
        fill(memory.weights, 0.0)
        memory.weights[memory.slot] = 1.0
        op.n_weights = memory.slot + 1
        forget(memory)
        monitor.measured = False
        return
    if plan.spell_goal == math.inf:
        plan.spell_goal = _ANDERSON_GAIN * residual
    plan.spell_best = min(plan.spell_best, residual)
    if plan.spell_best <= plan.spell_goal:
        plan.spell_goal = _ANDERSON_GAIN * plan.spell_best
        plan.spell_end = plan.rounds + _ANDERSON_PATIENCE
    if plan.rounds >= plan.spell_end:
        _begin(plan, MOMENTUM)
        return
    remember(memory, totals[PRODUCTS:], totals[NEWEST])
    solve_weights(memory, totals[CHANGE])
    op.n_weights = memory.count


@helper
def _after_momentum(plan: Strategy, monitor: Monitor) -> None:
    op = plan.method
    totals = monitor.totals
    plan.epoch += 1
    plan.momentum_rounds += 1
    is_uphill = plan.epoch > _LEAST_EPOCH and totals[UPHILL] > 0
    if not (is_uphill or plan.epoch > _EPOCH_GRACE + plan.rounds // 2):
        op.theta = 0.5 * op.theta * (math.sqrt(op.theta**2 + 4) - op.theta)
        return
    if totals[PRIMAL_TRAVEL] > 0 or totals[DUAL_TRAVEL] > 0:
        seen = op.longest_step * math.sqrt(totals[DUAL_TRAVEL] / totals[PRIMAL_TRAVEL])
        seen = clip(seen, plan.balance / _MOST_REBALANCE, _MOST_REBALANCE * plan.balance)
        plan.balance = clip(math.sqrt(plan.balance * seen), _LEAST_BALANCE, _MOST_BALANCE)
    op.theta = 1.0
    plan.epoch = 0
    if plan.rounds >= plan.spell_end:
        _begin(plan, ANDERSON)


@helper
def _safeguard(plan: Strategy, residual: float) -> None:
    """Ask for a stint of Algorithm 1, from the anchor, each time the rounds double without the
    record being halved.
    """
    op = plan.method
    if residual <= 0.5 * plan.record:
        plan.record = residual
        op.keeps_anchor = op.mode != PLAIN
        plan.fallback_due = max(2 * plan.rounds, _FIRST_FALLBACK)
    elif op.mode != PLAIN and (
        plan.rounds >= plan.fallback_due or residual > _BLOW_UP * plan.record
    ):
        plan.request = BEGIN_FALLBACK
        plan.left_at = residual
        _begin(plan, PLAIN)


@kernel
def decide(plan: Strategy, monitor: Monitor) -> int:
    op = plan.method
    totals = monitor.totals
    plan.rounds += 1
    op.keeps_anchor = False
    monitor.measured = op.theta == 1.0
    # Duals that do not add up to 0 shift the fixed point, so their sum is part of the residual.
    drift = (totals[DRIFT_A] ** 2 + totals[DRIFT_B] ** 2) / (2 * plan.n_agents)
    residual = math.sqrt(totals[CHANGE])
    if op.mode == ANDERSON:
        _after_anderson(plan, monitor, residual)
    elif op.mode == MOMENTUM:
        _after_momentum(plan, monitor)
    elif plan.rounds >= plan.spell_end:
        plan.request = END_FALLBACK
        plan.fallback_due = 2 * plan.rounds
        _begin(plan, MOMENTUM)
    if monitor.measured and plan.request == NOTHING:
        _safeguard(plan, residual)
        rounding = (4 * EPSILON) ** 2 * totals[SCALE]
        if plan.request == NOTHING and drift > max(_MOST_DRIFT * totals[CHANGE], rounding):
            plan.request = REMOVE_DRIFT
            op.theta = 1.0
            op.n_weights = 0
            plan.epoch = 0
            forget(op.memory)
    totals[CHANGE] += drift
    op.prox.stretch = 1.0 if op.mode == PLAIN else 1.0 / max(op.theta, plan.balance)
    return RUNNING if plan.request == NOTHING else PAUSED
