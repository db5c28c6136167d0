"""The penalties' side of the optimality conditions. Each agent tests its own, from the problem.

If all agents hold the same penalty, the root may test the multipliers alone. The agents then show
by their digests that they do.
"""

import math
from typing import NamedTuple

import numpy as np
from dipgm_kernels.certificate import balance
from dipgm_kernels.certificate.scales import ROUNDING, Scales
from dipgm_kernels.runtime.services import NO_SERVICE, Service
from dipgm_kernels.scaling.columns import Columns
from dipgm_kernels.scaling.coordinates import Coordinates

from ..._base.checks import Array
from ..._communication.agreement import marks_agree, penalty_marks
from ..._communication.communicator import Communicator
from ..._communication.messages import Largest
from ..._forms.form import Separable
from ..._model.problem import ProblemData
from ..._scaling.survey import Survey
from ..._scaling.vectors import inner, length
from ..constraints import Constraints, forgiven_distance
from ..endings import SHARP
from ..multipliers import Multipliers, Split, fits, pieces_for
from . import subgradients
from .subgradients import Errors, Forces, Units


class Missed(NamedTuple):
    """The worst of any constraint."""

    share: Largest = Largest(0.0)
    """The miss, relative to its terms."""
    distance: Largest = Largest(0.0)
    distance_of_origin: Largest = Largest(0.0)
    largest_bound: Largest = Largest(0.0)

    @property
    def is_surely_feasible(self) -> bool:
        """Whether the constraints have a common point, or so nearly that the gap is negligible.

        A far-off point misses by little beside its terms, however wide the gap is. But no gap is
        wider than the constraints' distance from 0.
        """
        width = self.distance_of_origin.value
        return not width or (self.share.value <= SHARP and self.distance.value <= SHARP * width)


class PenaltiesAtPoint(NamedTuple):
    value: float
    """It is 0 if the root works it out."""
    missed: Missed
    n_confining: float
    """How many penalties rise without end along every feature."""
    forces: Forces | None
    """Those of the multipliers, unless the root has them."""
    marks: list[Largest] | None
    """The penalties' digests, if the root is to speak for other processes."""


class Verify(NamedTuple):
    """Test the multipliers, given each feature's typical length and force."""

    lengths: Array
    forces: Array
    are_zero: bool
    """Whether to test multipliers of 0 in their place."""


class Misses(NamedTuple):
    """Add up, for each feature, the worst misses at this point that are not forgiven."""

    x: Array
    forgiven: float


# Times the least allowance, this share of the margins' level is about their rounding.
_OF_LEVEL = 1e-8
_NOT_MISSED = Missed()
_NO_STIFFNESS = np.zeros(0)


class Penalties:
    """`balancing` and `misses` are for the root, within `lead`."""

    def __init__(
        self, problem: ProblemData, coordinates: Coordinates, communicator: Communicator
    ) -> None:
        self._problem = problem
        self._assignment = assignment = problem.bound.penalties
        self._communicator = communicator
        self.intercepts = coordinates.intercepts[coordinates.intercepts < assignment.n_features]
        self._constraints = Constraints(assignment.forms) if assignment.constrains else None
        smooth = problem.bound.smooth
        self._confines_all = smooth.loss.escape is not None and not smooth.l2 and self._confines()
        self._division: tuple[Split, bool] | None = None
        communicator.serve({Verify: self._verify, Misses: self._own_misses})

    def _confines(self) -> bool:
        is_confined = np.zeros(self._assignment.n_features, bool)
        is_confined[self.intercepts] = True
        for form in self._assignment.forms:
            is_confined |= form.confined()
        return bool(is_confined.all())

    def hand_over(self, multipliers: Multipliers) -> None:
        """Every process gives its own before the root measures."""
        self._multipliers = multipliers
        division = multipliers.split, multipliers.are_at_root
        if division != self._division:
            self._division = division
            n_copies = self._communicator.graph.n_agents / len(self._assignment.which)
            self._pieces = pieces_for(
                multipliers.split, self._assignment, n_copies if multipliers.are_at_root else 1
            )
            is_alone = multipliers.split is Split.NONE and multipliers.are_at_root
            self._separable = self._pieces.blocks[0].form.separable() if is_alone else None

    def _coefficients(self, x: Array) -> Array:
        """Return what the penalties see of x. Classes' intercepts, which lie among that, are 0."""
        coefficients = x[: self._assignment.n_features]
        if len(self.intercepts):
            coefficients = coefficients.copy()
            coefficients[self.intercepts] = 0
        return coefficients

    def _own_misses(self, request: Misses) -> Array:
        if self._constraints is None:
            return np.zeros(self._assignment.n_features)
        return self._constraints.worst(self._coefficients(request.x), request.forgiven)[0]

    def _missed(self, constraints: Constraints) -> Missed:
        shares, distance = constraints.worst(self._x)
        of_origin = constraints.worst(np.zeros(len(self._x)))[1]
        largest_bound = constraints.largest_bound
        return Missed(*map(Largest, (float(shares.max()), distance, of_origin, largest_bound)))

    def misses(self, x: Array, missed: Missed) -> Array:
        forgiven = forgiven_distance(missed.largest_bound.value, self._coefficients(x))
        return self._communicator.ask(Misses(x, forgiven))

    def forgive_rounding(self, found: PenaltiesAtPoint, x: Array) -> PenaltiesAtPoint:
        """The bounds' rounding is known only once all agents have answered."""
        missed = found.missed
        if not (missed.share.value > SHARP and missed.largest_bound.value):
            return found
        share = min(missed.share.value, float(self.misses(x, missed).max()))
        return found._replace(missed=missed._replace(share=Largest(share)))

    def _own_forces(self) -> Forces:
        """Multipliers that do not fit the problem's penalties exert an infinite force."""
        if not fits(self._multipliers, self._pieces):
            infinite = np.full(len(self._x), math.inf)
            return Forces(infinite, infinite, math.inf)
        return subgradients.summed_forces(self._pieces, self._multipliers, self._x)

    def at(self, x: Array) -> PenaltiesAtPoint:
        self._x = self._coefficients(x)
        are_at_root = self._multipliers.are_at_root
        marks = None
        if are_at_root and self._communicator.processes.size > 1:
            marks = list(map(Largest, penalty_marks(self._problem, self._communicator)))
        return PenaltiesAtPoint(
            value=0.0 if self._separable else self._assignment.value(self._x, math.inf),
            missed=self._missed(self._constraints) if self._constraints else _NOT_MISSED,
            n_confining=float(self._confines_all),
            forces=None if are_at_root else self._own_forces(),
            marks=marks,
        )

    def _verify(self, request: Verify) -> Errors:
        if not fits(self._multipliers, self._pieces):
            return Errors(Largest(math.inf), math.inf, math.inf)
        multipliers = self._multipliers.as_zeros() if request.are_zero else self._multipliers
        units = Units(request.lengths, request.forces)
        return subgradients.errors_of(self._pieces, multipliers, self._x, units)

    def balancing(
        self, scales: Scales, survey: Survey, found: PenaltiesAtPoint, stiffness: Array | None
    ) -> Service:
        """Return the service that adds the penalties' forces, and their sizes, to the scales.

        `stiffness` is a force that shortens the variables' steps in the proxes. It excuses nothing.
        """
        if found.marks is not None and not marks_agree([mark.value for mark in found.marks]):
            return NO_SERVICE
        if self._separable is None:
            return survey.host.service(self._balance, scales, survey.columns, found, stiffness)
        factor = self._pieces.blocks[0].factor
        return self.separable_balancing(scales, survey.columns, self._separable, factor, stiffness)

    def separable_balancing(
        self,
        scales: Scales,
        columns: Columns,
        separable: Separable,
        factor: float,
        stiffness: Array | None = None,
    ) -> Service:
        """The penalty may have a row of weights for each point."""
        x, force, lengths, forces = np.empty((4, self._assignment.n_features))
        op = balance.SeparableBalance(
            sizing=balance.Sizing(
                scales=scales,
                x=x,
                penalty_terms=force,
                column_scale=columns.scale,
                least_share=0.0,
                lengths=lengths,
            ),
            landing=subgradients.separable_landing(
                separable, factor, x, force, Units(lengths, forces)
            ),
            intercepts=self.intercepts,
            stiffness=_NO_STIFFNESS if stiffness is None else stiffness,
        )
        return Service.bind(balance.balance_separable, op)

    def _balance(
        self, scales: Scales, columns: Columns, found: PenaltiesAtPoint, stiffness: Array | None
    ) -> None:
        x = self._x
        features = slice(len(x))
        residual = scales.residual[features]
        if self._multipliers.split is Split.NONE and self._multipliers.are_at_root:
            needed = -residual
            needed[self.intercepts] = 0
            terms = self._terms_of(needed, scales.forces[features])
            forces = Forces(needed, terms, abs(inner(needed, x)))
        else:
            forces = found.forces or self._own_forces()
        # Where the loss has no gradient, multipliers that do not even cancel can only be rounding.
        are_zero = not scales.residual.any() and length(forces.total) > SHARP * length(forces.terms)
        if are_zero:
            forces = Forces(residual.copy(), residual.copy(), 0.0, forces.level)
        residual += forces.total
        sizing = balance.Sizing(
            scales=scales,
            x=x,
            penalty_terms=forces.terms,
            column_scale=columns.scale,
            least_share=0.0 if self._multipliers.split is Split.NONE else ROUNDING / SHARP,
            lengths=np.empty(len(x)),
        )
        balance.find_units(sizing)
        stiff = scales.forces if stiffness is None else scales.forces + stiffness
        errors = self._errors(forces, Verify(sizing.lengths, stiff[features], are_zero), residual)
        scales.excess = abs(inner(residual, x) + errors.correction_work) + errors.gap
        scales.penalty_work += forces.work
        if self._problem.bound.smooth.loss.kink is not None:
            # The level of the margins does work too, and must not excuse an error in the fit.
            scales.penalty_work = min(scales.penalty_work, found.value) + _OF_LEVEL * forces.level
        scales.penalty_value = found.value
        scales.move = errors.move.value

    def _terms_of(self, needed: Array, of_loss: Array) -> Array:
        """Return the sizes of the terms in the subgradient that would cancel the gradient.

        Features that are tied share their errors, so each also gets its share of their forces.
        That is at most a typical entry, or a huge column could hide that its run should split.
        """
        (block,) = self._pieces.blocks
        terms = np.abs(needed)
        typical = length(needed) / math.sqrt(len(needed))
        for part, factor in block.form.parts():
            if (runs := part.runs(self._x)) is not None:
                at_ends = block.factor * factor * runs.end_weights
                totals = np.bincount(runs.numbers, of_loss) + at_ends
                shares = np.minimum(totals / np.bincount(runs.numbers), typical)
                terms += np.where(self._x != 0, shares[runs.numbers], 0.0)
        return terms

    def _errors(self, forces: Forces, request: Verify, residual: Array) -> Errors:
        """Without multipliers, the true subgradient nearest to the needed one enters `residual`."""
        if not self._multipliers.are_at_root:
            return self._communicator.ask(request)
        if self._multipliers.split is not Split.NONE:
            return self._verify(request)
        (block,) = self._pieces.blocks
        units = Units(request.lengths, request.forces)
        landing = subgradients.landing_of(block, self._x, forces.total, units)
        residual += landing.corrections
        return Errors(Largest(landing.move), landing.gap, 0.0)
