"""The figures of some points, from the agents' sums there. `_certificate/optimality/` has more."""

import math

from ..algebra.vectors import copy, square
from ..compiler.bits import bits_of, from_bits
from ..compiler.jit import helper, kernel
from ..compiler.records import Matrix, Record, Vector
from ..runtime.services import Service, serve
from ..scaling.columns import Columns, ratio
from ..scaling.coordinates import make_working
from .scales import ROUNDING, SHARP, VALUE, LossSums, Scales, add_ridge, add_term, take_loss

# What is found at a point. The first three are relative to their own terms.
STATIONARITY, SUBGRADIENT, OBJECTIVE_EXCESS, OBJECTIVE, HAS_BOTH_SIGNS = range(5)
N_FINDINGS = 5


class Judging(Record):
    points: Matrix
    """The true ones."""
    sums: LossSums
    site_imbalance: float
    columns: Columns
    ridge: Vector
    """The losses' own, summed over the agents. It is empty if there is none."""
    term: Matrix
    """For a single point, the sum of their separable smooth terms, as `add_term` takes it."""
    scales: Scales
    """It is left with the last point's."""
    balancing: Service
    """Adds the penalties' forces to the scales."""
    findings: Matrix


@helper
def _largest_share(s: Scales) -> float:
    """The largest entry of the residual beside its terms. It is infinite if any is no number."""
    residual = s.residual
    forces = s.forces
    largest = 0
    for j in range(residual.size):
        largest = max(largest, bits_of(ratio(abs(residual[j]), forces[j])))
    return from_bits(largest)


@helper
def _has_both_signs(op: Judging, point: int) -> bool:
    """Slopes that all have one sign have a sum whose square is at least the sum of theirs."""
    has_both = True
    for k, j in enumerate(op.columns.coordinates.intercepts):
        has_both &= 2 * square(op.sums.gradients[point, j]) < op.sums.squared_slopes[point, k]
    return has_both


@kernel
def judge(op: Judging) -> None:
    s = op.scales
    for point in range(op.points.shape[0]):
        s.point = point
        copy(s.x, op.points[point])
        make_working(op.columns.coordinates, s.x)
        take_loss(s, op.sums, op.columns, op.points[point])
        ridge_work = add_ridge(s, op.ridge)
        term_work, term_value = add_term(s, op.term)
        # Should the service fail, nothing may pass.
        s.move = math.inf
        serve(op.balancing)

        value = op.sums.facts[point, VALUE]
        work = s.work + ridge_work + term_work + s.penalty_work + ROUNDING / SHARP * abs(value)
        found = op.findings[point]
        found[STATIONARITY] = max(_largest_share(s), ratio(op.site_imbalance, s.slopes))
        found[SUBGRADIENT] = s.move
        found[OBJECTIVE_EXCESS] = ratio(s.excess, work)
        found[OBJECTIVE] = value + 0.5 * ridge_work + term_value + s.penalty_value
        found[HAS_BOTH_SIGNS] = _has_both_signs(op, point)
        everything = found[STATIONARITY] + s.move + found[OBJECTIVE_EXCESS] + found[OBJECTIVE]
        if not math.isfinite(everything):
            found[STATIONARITY] = found[SUBGRADIENT] = found[OBJECTIVE_EXCESS] = math.inf
