"""The root's requests, and this process's replies. Rows and multipliers never leave it.

Lengths and forces that the root names are in *units*, in which every column and every row of the
problem has about the same size.
"""

from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Array
from .._communication.communicator import Communicator
from .._communication.messages import Largest, LargestEach
from .._forms.polyhedral.barrier import Barrier
from .._forms.polyhedral.row_matrix import RowMatrix
from .._scaling.vectors import inner, weighted_squares
from .face import Face
from .plan import Plan
from .smooth import Expanded, SmoothPart


class Gauge(NamedTuple):
    """Take these units for the variables, and measure the rows at x."""

    unit: Array
    x: Array


class Gauged(NamedTuple):
    """Sums over the rows. The *radius* of a row with two limits is half their distance."""

    mass: Array
    """The squares of the entries in each column, over the rows that couple features."""
    n_rows: float
    n_limits: float
    n_violated: float
    violation: float
    root_distance: float
    """The square roots of the distances from the kinks, whose mean resists outliers both ways."""
    n_two_sided: float
    radius: float
    radius_times_violation: float

    @property
    def usual_margin(self) -> float:
        """The larger of a usual violation, and a usual distance from a kink."""
        violation = self.violation / (self.n_violated or 1.0)
        return max(violation, (self.root_distance / (self.n_rows or 1.0)) ** 2)


class Relax(NamedTuple):
    """Sum the equations at x in which every row is a spring of this stiffness."""

    x: Array
    stiffness: float


class Begin(NamedTuple):
    """Start the multipliers, as `Barrier.begin` does."""

    x: Array
    usual_force: float
    product: float


class Linearise(NamedTuple):
    """Sum Newton's equations at x, with a compliance of at least so much for each row."""

    x: Array
    compliance: float
    damping: float


class Equations(NamedTuple):
    """The step in x solves matrix·step = −(smooth.gradient + forces)."""

    smooth: Expanded
    forces: Array
    matrix: Any
    work: float = 0.0
    """The size of the rows' terms in the derivative along x."""
    squared_forces: float = 0.0
    pinned: LargestEach | None = None
    """On a face, the value at which some row holds each variable, or −∞."""


class Predict(NamedTuple):
    """Follow this step in x, which aims at a gap of 0."""

    step: Array


class Predicted(NamedTuple):
    fastest_fall: Largest
    gap: Array
    """A polynomial in the step's length."""
    centring: Array
    curving: Array
    """The forces that a unit of `product` and of `reach` add to the corrector's equations."""


class Correct(NamedTuple):
    """Follow this step in x, which aims at `product` and allows for so much of the predictor."""

    step: Array
    product: float
    reach: float


class Corrected(NamedTuple):
    fastest_fall: Largest
    gap: Array
    squared_change: float
    """That of the multipliers."""


class Evaluate(NamedTuple):
    """Sum the loss at a trial point. If that is accepted, the same pass serves the next step."""

    x: Array
    damping: float
    is_retry: bool


class Fix(NamedTuple):
    """Sum the equations of the face at x. It is taken anew from the barrier, or else mended."""

    x: Array
    compliance: float
    damping: float
    is_new: bool


class Refine(NamedTuple):
    """On the face, follow this step, whose end has been rounded to x."""

    step: Array
    x: Array


class Refined(NamedTuple):
    smooth: Expanded
    forces: Array
    """Those of the multipliers, and of what is left of the margins."""
    held_forces: Array
    terms: Array
    """Those of the multipliers alone, and the sizes of their terms."""


class Check(NamedTuple):
    """Count the rows that are not optimal on the face, given a typical length and force."""

    length: float
    force: float


class InteriorAgents:
    def __init__(self, plan: Plan, communicator: Communicator, n_threads: int) -> None:
        held = plan.held
        self._held = held
        self._matrix = plan.matrix
        self._rows = RowMatrix(held.matrix, plan.matrix.takes_dense_rows)
        self._gram = plan.matrix.gram_of(self._rows, n_threads)
        self.smooth = SmoothPart(plan, n_threads)
        self.barrier = Barrier(held.limits, held.copies)
        self.face = Face(held)
        self.lengths = np.ones(len(held.offset))
        """Those of the rows, in the variables' units."""
        self.n_passes = 0
        communicator.serve(
            {
                Gauge: self._gauge,
                Relax: self._relax,
                Begin: self._begin,
                Linearise: self._linearise,
                Predict: self._predict,
                Correct: self._correct,
                Evaluate: self._evaluate,
                Fix: self._fix,
                Refine: self._refine,
                Check: self._check,
            }
        )

    def _margins(self, x: Array) -> Array:
        return self._rows.times(x) - self._held.offset

    def _equations(self, x: Array, damping: float, stiffness: Array, pushes: Array) -> Equations:
        self.n_passes += 1
        smooth = self.smooth.recall_or_expand(x, damping)
        entries = self._gram(stiffness)
        self.smooth.add_hessian(entries)
        return Equations(
            smooth, self._rows.transposed_times(pushes), self._matrix.as_reply(entries)
        )

    def take_lengths(self, lengths: Array) -> None:
        self.lengths = lengths
        self._force_weights = lengths**2 / self._held.copies

    def _stiffness_with(self, compliance: Array, least: float) -> Array:
        return 1 / (compliance + least * self._force_weights)

    def _change(self, step: Array, pull: Array) -> Array:
        """Return the multipliers' change that goes with a step in x."""
        return self._stiffness * (self._rows.times(step) + pull)

    # The start

    def _gauge(self, request: Gauge) -> Gauged:
        barrier = self.barrier
        copies = self._held.copies
        self.take_lengths(np.sqrt(self._rows.sizes_times(request.unit**2, is_squared=True)))
        shares = (np.diff(self._held.matrix.indptr) > 1) * copies / self.lengths**2
        distances = self._margins(request.x) / self.lengths
        violations = np.abs(barrier.violations(distances))
        lower, upper = barrier.limits
        radii = np.where(barrier.is_two_sided, 0.5 * (upper - lower), 0.0) * self.lengths
        return Gauged(
            mass=self._rows.transposed_sizes_times(shares, is_squared=True) * request.unit**2,
            n_rows=float(copies.sum()),
            n_limits=float(barrier.shares.sum()),
            n_violated=inner(copies, np.abs(np.sign(violations))),
            violation=inner(copies, violations),
            root_distance=inner(copies, np.sqrt(np.abs(distances))),
            n_two_sided=float(copies[barrier.is_two_sided].sum()),
            radius=float(radii.sum()),
            radius_times_violation=inner(radii, violations),
        )

    def _relax(self, request: Relax) -> Equations:
        stiffness = request.stiffness * self._held.copies / self.lengths**2
        pushes = stiffness * self.barrier.violations(self._margins(request.x))
        return self._equations(request.x, damping=1.0, stiffness=stiffness, pushes=pushes)

    def _begin(self, request: Begin) -> None:
        usual_room = request.usual_force * self._held.copies / self.lengths
        self.barrier.begin(self._margins(request.x), usual_room, request.product)

    # A step along the central path

    def _linearise(self, request: Linearise) -> Equations:
        u = self.barrier.point.u
        self._z = self._margins(request.x)
        self._stiffness = self._stiffness_with(self.barrier.compliance(), request.compliance)
        pushes = u + self._stiffness * self._z
        return self._equations(request.x, request.damping, self._stiffness, pushes)._replace(
            work=float(np.abs(u * (self._z + self._held.offset)).sum()),
            squared_forces=weighted_squares(self._force_weights, u),
        )

    def _predict(self, request: Predict) -> Predicted:
        fastest_fall, gap = self.barrier.predict(self._change(request.step, self._z))
        self._pulls = self.barrier.pulls()
        centring, curving = map(self._rows.transposed_times, self._stiffness * self._pulls)
        return Predicted(Largest(fastest_fall), gap, centring, curving)

    def _correct(self, request: Correct) -> Corrected:
        step, product, reach = request
        centring, curving = self._pulls
        du = self._change(step, self._z + product * centring + reach * curving)
        fastest_fall, gap = self.barrier.correct(du, product, reach)
        return Corrected(Largest(fastest_fall), gap, weighted_squares(self._force_weights, du))

    def _evaluate(self, request: Evaluate) -> Array:
        self.n_passes += request.is_retry
        return self.smooth.expand(request.x, request.damping).totals

    # The finish on a face

    def _fix(self, request: Fix) -> Equations:
        face = self.face
        if request.is_new:
            face.take(self.barrier.approached, self.barrier.point.u)
        self._x = request.x
        self._damping = request.damping
        self._z = self._margins(request.x)
        compliance = face.sharpened(self.barrier.compliance())
        self._stiffness = self._stiffness_with(compliance, request.compliance)
        pushes = face.pushes(self._stiffness * self._z)
        equations = self._equations(request.x, request.damping, self._stiffness, pushes)
        return equations._replace(pinned=LargestEach(face.pinned()))

    def _refine(self, request: Refine) -> Refined:
        self.n_passes += 1
        self.face.u = self.face.pushes(self._change(request.step, self._z))
        self._x = request.x
        self._z = self._margins(request.x)
        return Refined(
            smooth=self.smooth.expand(request.x, self._damping),
            forces=self._rows.transposed_times(self.face.pushes(self._stiffness * self._z)),
            held_forces=self._rows.transposed_times(self.face.u),
            terms=self._rows.transposed_sizes_times(np.abs(self.face.u)),
        )

    def _check(self, request: Check) -> Array:
        usual_margins = request.length * self.lengths
        usual_multipliers = request.force * self._held.copies / self.lengths
        terms = self._rows.sizes_times(np.abs(self._x)) + np.abs(self._held.offset)
        return self.face.mend(self._z, terms, usual_margins, usual_multipliers)
