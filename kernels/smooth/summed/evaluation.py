"""The sums that Newton's method asks of a loss with rows, each finished in one call."""

from ...algebra.vectors import add_scaled, copy, fill, gather
from ...compiler.jit import helper, kernel
from ...compiler.records import Integers, Matrix, Record, Vector
from ...compiler.simd import put
from ...runtime.services import Service, serve
from .class_passes import ClassSweep
from .passes import CAPPED, N_FACTS, Sweep, add_parts_to

# A row whose curvature is within this share of its cap is on the parabola, but for rounding.
_AT_CAP = 0.999


class Evaluation(Record):
    """A point, with the two numbers that `expansions.py` explains, and the sums there."""

    x: Vector
    damping: float = 0.0
    cap_level: float = 1.0
    gradient: Vector
    totals: Vector
    pulls: Vector
    """What each agent's own gradient can be made from."""
    n_passes: int = 0
    """How many gradients and products with the Hessian have been counted."""


@helper
def _add_facts(facts: Matrix, totals: Vector) -> None:
    fill(totals, 0.0)
    for part in range(facts.shape[0]):
        add_scaled(totals[:N_FACTS], 1.0, facts[part])


@helper
def _count_capped(curvature: Vector, caps: Vector, weight: Vector) -> int:
    n_capped = 0
    for r in range(caps.size):
        n_capped += curvature[r] > _AT_CAP * caps[r] * weight[r]
    return n_capped


@kernel
def count_capped(curvature: Vector, caps: Vector, weight: Vector) -> int:
    """Count the rows whose weighted curvature is at its cap, if there are caps."""
    return _count_capped(curvature, caps, weight)


class RowExpansion(Record):
    own: Evaluation
    """Its x is the sweep's."""
    sweep: Sweep
    sweeping: Service
    merged_sums: Matrix
    """If it has rows, the sweep leaves the gradient's terms here, and not in its pulls."""
    first_caps: Vector
    caps: Vector


@helper
def _add_sums(sweep: Sweep, merged_sums: Matrix, out: Vector) -> None:
    if merged_sums.shape[0] == 0:
        fill(out, 0.0)
        add_parts_to(sweep.parts, sweep.pulls, out)
        return
    copy(out, merged_sums[0])
    for k in range(1, merged_sums.shape[0]):
        add_scaled(out, 1.0, merged_sums[k])


@kernel
def expand_rows(op: RowExpansion) -> None:
    own = op.own
    sweep = op.sweep
    sweep.damping = own.damping
    for r in range(op.caps.size):
        op.caps[r] = own.cap_level * op.first_caps[r]
    serve(op.sweeping)
    _add_sums(sweep, op.merged_sums, own.gradient)
    _add_facts(sweep.facts, own.totals)
    own.totals[CAPPED] = _count_capped(sweep.curvature, op.caps, sweep.weight)


class Narrowing(Record):
    """`expansion` takes the sums of `narrow`, which shares its totals and pulls with the whole."""

    whole: Evaluation
    columns: Integers
    narrow: Evaluation
    expansion: Service


@kernel
def expand_narrowly(op: Narrowing) -> None:
    op.narrow.damping = op.whole.damping
    op.narrow.cap_level = op.whole.cap_level
    for k in range(op.columns.size):
        op.narrow.x[k] = op.whole.x[op.columns[k]]
    serve(op.expansion)
    for k in range(op.columns.size):
        op.whole.gradient[op.columns[k]] = op.narrow.gradient[k]


class RowProduct(Record):
    """The Hessian times a step. Entry k of both is for column places[k] of the sweep's rows.

    Without places they are for all columns, and are the sweep's x and `whole` themselves.
    """

    step: Vector
    product: Vector
    places: Integers
    sweep: Sweep
    sweeping: Service
    merged_sums: Matrix
    whole: Vector
    """Room for one sum over all columns."""


@kernel
def multiply_rows(op: RowProduct) -> None:
    places = op.places
    step = op.step
    x = op.sweep.x
    for k in range(places.size):
        put(x, places[k], step[k])
    serve(op.sweeping)
    _add_sums(op.sweep, op.merged_sums, op.whole)
    gather(op.product, op.whole, places)


class ClassExpansion(Record):
    own: Evaluation
    """Its x is the sweep's."""
    sweep: ClassSweep
    sweeping: Service


@kernel
def expand_classes(op: ClassExpansion) -> None:
    sweep = op.sweep
    n_classes, block = sweep.x.shape
    serve(op.sweeping)
    fill(op.own.gradient, 0.0)
    for k in range(n_classes):
        add_parts_to(sweep.parts, sweep.pulls[k], op.own.gradient[k * block :])
    _add_facts(sweep.facts, op.own.totals)


class ClassHessian(Record):
    """With the chances p of a row's classes, its Hessian in the margins is diag(p) − ppᵀ.

    That is Σ p_k p_m (e_k − e_m)(e_k − e_m)ᵀ over pairs of classes, which has no cancellation.
    """

    sweep: ClassSweep
    firsts: Integers
    """Class k has the variables firsts[k]:firsts[k + 1]."""
    places: Integers
    """Each variable's column in the Gram matrix."""
    curvature: Vector
    summing: Service
    gram: Matrix
    """`summing` fills it, with `curvature` as the rows' weights."""
    out: Matrix


@helper
def _add_block(op: ClassHessian, k: int, m: int) -> None:
    sign = 1.0 if k == m else -1.0
    for a in range(op.firsts[k], op.firsts[k + 1]):
        for b in range(op.firsts[m], op.firsts[m + 1]):
            op.out[a, b] += sign * op.gram[op.places[a], op.places[b]]


@kernel
def sum_class_hessian(op: ClassHessian) -> None:
    chances = op.sweep.chances
    for a in range(op.out.shape[0]):
        fill(op.out[a], 0.0)
    for k in range(chances.shape[0]):
        copy(op.sweep.held[k], chances[k])
        for m in range(k):
            if op.firsts[k] == op.firsts[k + 1] and op.firsts[m] == op.firsts[m + 1]:
                continue
            for r in range(op.curvature.size):
                op.curvature[r] = op.sweep.weight[r] * chances[k, r] * chances[m, r]
            serve(op.summing)
            for corner in range(4):
                _add_block(op, k if corner < 2 else m, k if corner % 2 else m)
