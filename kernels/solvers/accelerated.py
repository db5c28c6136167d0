"""The round of method="accelerated": D-iPGM in a diagonal metric, with momentum or with Anderson's
extrapolation.

    y = z + θ(x − z);   x̃ = prox(x − e·M(∇F(y) − λ));   d = P x̃;   x⁺ = x̃ − d;   λ⁺ = λ − d/(e·M)
    (z, z_dual) += θ((x⁺, λ⁺) − (z, z_dual))

With θ = 1 that is Algorithm 1, with the gossip polynomial P in the place of βτ(I − W).
"""

from ..compiler.jit import helper, kernel
from ..compiler.records import Matrix, Record, Vector
from ..compiler.shuffles import total
from ..compiler.simd import LANES, at, fma, load, splat, store
from ..prox.proximal import Proximal
from ..runtime.machine import Workspace
from ..runtime.rounds import CHANGE, N_SUMS, SCALE, SIZE
from .anderson import Memory

DRIFT_A, DRIFT_B, UPHILL, PRIMAL_TRAVEL, DUAL_TRAVEL, NEWEST, PRODUCTS = range(N_SUMS, N_SUMS + 7)
ANDERSON, MOMENTUM, PLAIN = range(3)


class Accelerated(Record):
    """Matrices named `*_pair` hold a primal and a dual part for each agent, one after the other."""

    prox: Proximal
    memory: Memory
    x: Matrix
    dual: Matrix
    z: Matrix
    z_dual: Matrix
    y: Matrix
    gossip: Matrix
    """P x̃ once it is multiplied by `gossip_scale`."""
    gossip_scale: float
    longest_step: float
    metric: Vector
    inverse_root: Vector
    probes: Matrix
    """Two fixed random vectors, through which scalar sums show whether the duals still add up to 0.
    """
    last_pair: Matrix
    """Anderson's last residual, or the point at which momentum last restarted."""
    anchor_pair: Matrix
    residual_changes: Matrix
    output_changes: Matrix
    mode: int = ANDERSON
    theta: float = 1.0
    n_weights: int = 0
    keeps_anchor: bool = False


@helper
def _extrapolate(op: Accelerated, changes_at: int, shown: Vector, out: Vector) -> None:
    """out = shown − Σ_j weights_j · (a row of output change j), four changes at a time."""
    changes = op.output_changes
    weights = op.memory.weights
    stride = op.output_changes.shape[1]
    count = op.n_weights
    for j in range(0, out.size, LANES):
        store(out, j, load(shown, j))
    for k in range(0, count & ~3, 4):
        a = splat(-at(weights, k))
        b = splat(-at(weights, k + 1))
        c = splat(-at(weights, k + 2))
        d = splat(-at(weights, k + 3))
        for j in range(0, out.size, LANES):
            p = changes_at + k * stride + j
            value = fma(b, load(changes, p + stride), fma(a, load(changes, p), load(out, j)))
            store(
                out,
                j,
                fma(d, load(changes, p + 3 * stride), fma(c, load(changes, p + 2 * stride), value)),
            )
    for k in range(count & ~3, count):
        a = splat(-at(weights, k))
        for j in range(0, out.size, LANES):
            store(out, j, fma(a, load(changes, changes_at + k * stride + j), load(out, j)))


@helper
def _keep_pair(op: Accelerated, agent: int, pair: Matrix) -> None:
    width = op.x.shape[1]
    for j in range(0, width, LANES):
        store(pair, 2 * agent * width + j, load(op.z, agent * width + j))
        store(pair, (2 * agent + 1) * width + j, load(op.z_dual, agent * width + j))


@kernel
def start_step(op: Accelerated, first: int, last: int, sums: Vector, work: Workspace) -> None:
    """Choose the point y of this round's gradient."""
    x = op.x
    y = op.y
    z = op.z
    width = op.x.shape[1]
    theta = splat(op.theta)
    for agent in range(first, last):
        if op.keeps_anchor:
            _keep_pair(op, agent, op.anchor_pair)
        if op.theta == 1.0:
            _extrapolate(op, 2 * agent * width, z[agent], x[agent])
            _extrapolate(op, (2 * agent + 1) * width, op.z_dual[agent], op.dual[agent])
            if op.mode == MOMENTUM:
                _keep_pair(op, agent, op.last_pair)
        for p in range(agent * width, (agent + 1) * width, LANES):
            store(
                y,
                p,
                load(x, p) if op.theta == 1.0 else fma(theta, load(x, p) - load(z, p), load(z, p)),
            )


@kernel
def descent_step(op: Accelerated, first: int, last: int, sums: Vector, work: Workspace) -> None:
    """Turn the gradient, in place, into the argument of the prox."""
    v = op.prox.v
    x = op.x
    dual = op.dual
    metric = op.metric
    width = op.x.shape[1]
    for agent in range(first, last):
        step = splat(op.prox.stretch * op.prox.steps[agent])
        for j in range(0, width, LANES):
            p = agent * width + j
            store(v, p, fma(step * load(metric, j), load(dual, p) - load(v, p), load(x, p)))


@helper
def _correct(op: Accelerated, agent: int, residual: Vector, sums: Vector) -> None:
    """Update x and λ. `residual` receives their change, in the metric and in the units of a full
    step.
    """
    x = op.x
    dual = op.dual
    trial = op.prox.out
    gossip = op.gossip
    inverse_root = op.inverse_root
    probes = op.probes
    width = x.shape[1]
    stretch = op.prox.stretch
    scale = splat(op.gossip_scale)
    share = splat(op.prox.steps[agent] / op.longest_step)
    dual_step = splat(1.0 / (stretch * op.longest_step))
    per_step = splat((stretch * op.prox.steps[agent] / op.longest_step) ** -0.5)
    unit = splat(op.longest_step)
    primal = disagreement = size = dual_size = drift_a = drift_b = rise = splat(0.0)
    for j in range(0, width, LANES):
        p = agent * width + j
        weight = load(inverse_root, j)
        d = scale * load(gossip, p)
        new = load(trial, p) - share * d
        new_dual = load(dual, p) - dual_step * weight * weight * d
        move = per_step * weight * (new - load(x, p))
        pull = weight * d
        rise = fma(move, per_step * weight * (load(op.z, p) - load(x, p)), rise)
        store(residual, j, move)
        store(residual, width + j, per_step * pull)
        store(x, p, new)
        store(dual, p, new_dual)
        primal = fma(move, move, primal)
        disagreement = fma(pull, pull, disagreement)
        force = unit * weight * load(op.metric, j) * new_dual
        size = fma(weight * new, weight * new, size)
        dual_size = fma(force, force, dual_size)
        drift_a = fma(force, load(probes, j), drift_a)
        drift_b = fma(force, load(probes, width + j), drift_b)
    sums[CHANGE] += total(primal) / stretch + total(disagreement)
    sums[SCALE] += total(size) / stretch**2 + total(dual_size)
    if op.mode == ANDERSON:
        # By convexity, this bounds how far the extrapolation from z to x has raised the Lagrangian.
        sums[UPHILL] += total(rise)
    sums[DRIFT_A] += total(drift_a)
    sums[DRIFT_B] += total(drift_b)


@helper
def _record_change(op: Accelerated, agent: int, residual: Vector, sums: Vector) -> None:
    """Anderson's bookkeeping: this round's changes, and their products with the remembered ones."""
    slot = op.memory.slot
    width = op.x.shape[1]
    start = agent * residual.size
    changes = op.residual_changes
    outputs = op.output_changes
    last = op.last_pair
    stride = op.residual_changes.shape[1]
    own = slot * stride + start
    newest = splat(0.0)
    if slot >= 0:
        for j in range(0, width, LANES):
            p = agent * width + j
            store(outputs, own + j, load(op.x, p) - load(op.z, p))
            store(outputs, own + width + j, load(op.dual, p) - load(op.z_dual, p))
        for j in range(0, residual.size, LANES):
            change = load(residual, j) - load(last, start + j)
            store(changes, own + j, change)
            newest = fma(change, load(residual, j), newest)
        sums[NEWEST] += total(newest)
        for k in range(max(op.memory.count, slot + 1)):
            other = k * stride + start
            a = splat(0.0)
            b = splat(0.0)
            for j in range(0, width, LANES):
                a = fma(load(changes, own + j), load(changes, other + j), a)
                b = fma(load(changes, own + width + j), load(changes, other + width + j), b)
            sums[PRODUCTS + k] += total(a + b)
    for j in range(0, residual.size, LANES):
        store(last, start + j, load(residual, j))


@helper
def _average(op: Accelerated, agent: int, residual: Vector, sums: Vector) -> None:
    """Move z towards x, and measure whether that goes against the step, and how far it is from the
    last restart.
    """
    z = op.z
    z_dual = op.z_dual
    start = op.last_pair
    width = op.x.shape[1]
    theta = splat(op.theta)
    step = splat(op.prox.stretch * op.longest_step)
    uphill = primal_travel = dual_travel = splat(0.0)
    for j in range(0, width, LANES):
        p = agent * width + j
        weight = load(op.inverse_root, j)
        root = weight * load(op.metric, j)
        move = theta * (load(op.x, p) - load(z, p))
        dual_move = theta * (load(op.dual, p) - load(z_dual, p))
        store(z, p, load(z, p) + move)
        store(z_dual, p, load(z_dual, p) + dual_move)
        dual_slope = step * root * dual_move * load(residual, width + j)
        primal_slope = weight * move * load(residual, j)
        uphill += dual_slope - primal_slope
        travel = weight * (load(z, p) - load(start, 2 * agent * width + j))
        primal_travel = fma(travel, travel, primal_travel)
        travel = root * (load(z_dual, p) - load(start, (2 * agent + 1) * width + j))
        dual_travel = fma(travel, travel, dual_travel)
    sums[UPHILL] += total(uphill)
    sums[PRIMAL_TRAVEL] += total(primal_travel)
    sums[DUAL_TRAVEL] += total(dual_travel)


@kernel
def update_step(op: Accelerated, first: int, last: int, sums: Vector, work: Workspace) -> None:
    z = op.z
    width = op.x.shape[1]
    size = splat(0.0)
    residual = work.scratch[: 2 * width]
    for agent in range(first, last):
        _correct(op, agent, residual, sums)
        if op.mode == ANDERSON:
            _record_change(op, agent, residual, sums)
        elif op.mode == MOMENTUM:
            _average(op, agent, residual, sums)
        for p in range(agent * width, (agent + 1) * width, LANES):
            if op.theta == 1.0:
                store(z, p, load(op.x, p))
                store(op.z_dual, p, load(op.dual, p))
            size = fma(load(z, p), load(z, p), size)
    sums[SIZE] += total(size)
