"""The agents' side of the method of multipliers. Penalties and multipliers stay where they are.

The root learns only sums over the agents: the envelopes' slope, curvature and violations.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._communication.messages import Symmetric
from ..._forms.form import Form
from ..._forms.pieces import Pieces, pieces_of
from .base import Merit
from .envelopes import FIRST_STIFFNESS, BlockEnvelopes, Diagonals, RowEnvelopes, Sums


class Restrict(NamedTuple):
    """From now on vectors hold only these features, and the others are 0."""

    features: Array


class Begin(NamedTuple):
    """A new subproblem starts at x, and has these units."""

    x: Array
    unit: Array


class Evaluate(NamedTuple):
    """Sum the envelopes at this step from the start."""

    step: Array


class EvaluateDiagonal(NamedTuple):
    """Do the same, but sum only the diagonal of their curvature. There must be no rows."""

    step: Array


class Envelopes(NamedTuple):
    sums: Sums
    curvature: Symmetric | Diagonals


class Bend(NamedTuple):
    """Multiply by the coupled part of the curvature at the last `EvaluateDiagonal`."""

    direction: Array


class Slopes(NamedTuple):
    """Sum their slopes along the direction, at the step plus each of several lengths of it."""

    step: Array
    direction: Array
    lengths: Array


class Soften(NamedTuple):
    """Lower the stiffness of all pieces."""


class Update(NamedTuple):
    """Take the slopes of the last evaluation as the new multipliers."""

    hardens: bool


class HeldPenalties:
    """Σ counts_k · forms_k, with the multipliers of its pieces."""

    def __init__(
        self,
        forms: Sequence[Form],
        counts: Sequence[float],
        n_threads: int = 1,
        pieces: Pieces | None = None,
    ) -> None:
        self._n_threads = n_threads
        self.pieces = pieces or pieces_of(forms, counts)
        self.n_features = forms[0].n
        self._counts = np.array(counts, np.float64)
        self.features = np.zeros(0, np.intp)
        self.rows = None if self.pieces.rows is None else RowEnvelopes(self.pieces.rows)
        self.blocks: BlockEnvelopes | None = None

    @property
    def handlers(self) -> dict[type[Any], Callable[[Any], Any]]:
        return {
            Restrict: self.restrict,
            Begin: self._begin,
            Evaluate: self._evaluate,
            EvaluateDiagonal: self._evaluate_diagonal,
            Bend: self._bend,
            Slopes: self._slopes,
            Soften: self._soften,
            Update: self._update,
        }

    @property
    def _parts(self) -> list[RowEnvelopes | BlockEnvelopes]:
        return [part for part in (self.rows, self.blocks) if part is not None]

    def restrict(self, request: Restrict) -> None:
        """Only blocks over all features can be restricted. They keep what multipliers they can."""
        features = request.features.astype(np.intp)
        if np.array_equal(features, self.features):
            return
        blocks = self.pieces.blocks
        if 0 < len(features) < self.n_features:
            blocks = [block._replace(form=block.form.restricted(features)) for block in blocks]
        old = self.blocks
        old_features = self.features
        self.features = features
        self.blocks = None
        if blocks and len(features):
            self.blocks = BlockEnvelopes(blocks, len(features), self._n_threads)
        if old is not None and self.blocks is not None:
            _, old_places, places = np.intersect1d(old_features, features, True, True)
            kept = old.multipliers.reshape(len(blocks), -1)[:, old_places]
            self.blocks.multipliers.reshape(len(blocks), -1)[:, places] = kept

    def _begin(self, request: Begin) -> None:
        for part in self._parts:
            part.stiffness.soften(FIRST_STIFFNESS)
            part.begin(*request)

    def _evaluate(self, request: Evaluate) -> Envelopes:
        order = len(self.features)
        curvature = np.zeros((order, order))
        sums = [part.evaluate(request.step, curvature) for part in self._parts]
        nothing = Sums(np.zeros(order), np.zeros(order), 0.0, 0.0, 0.0, 0.0)
        return Envelopes(
            Sums._make(map(sum, zip(nothing, *sums, strict=True))), Symmetric(curvature)
        )

    def _evaluate_diagonal(self, request: EvaluateDiagonal) -> Envelopes:
        assert self.rows is None and self.blocks is not None
        return Envelopes(*self.blocks.evaluate_diagonals(request.step))

    def _bend(self, request: Bend) -> Array:
        assert self.blocks is not None
        return self.blocks.bend(request.direction)

    def _slopes(self, request: Slopes) -> Array:
        slopes = np.zeros(len(request.lengths))
        for part in self._parts:
            part.add_slopes(*request, slopes)
        return slopes

    def _soften(self, request: Soften) -> None:
        for part in self._parts:
            part.stiffness.soften(0.0)

    def _update(self, request: Update) -> None:
        for part in self._parts:
            part.update()
            if request.hardens:
                part.stiffness.harden()

    def merit(self, x: Array) -> Merit:
        merits = [part.merit(x[self.features]) for part in self._parts]
        return Merit._make(map(sum, zip(Merit(0.0, 0.0), *merits, strict=True)))

    def multipliers_in_use(self, block: int) -> Array:
        """One block's, on those of its features that are among `features`."""
        if self.blocks is None:
            return np.zeros(0)
        return self.blocks.multipliers[self.blocks.at[block] : self.blocks.at[block + 1]]

    def block_multipliers(self, block: int) -> Array:
        """One block's, on all the features that it acts on."""
        if len(self.features) == self.n_features:
            return self.multipliers_in_use(block).copy()
        whole = np.zeros(self.pieces.blocks[block].form.n)
        whole[self.features] = self.multipliers_in_use(block)
        return whole

    def agent_subgradients(self) -> Array:
        """On `features`, a row for one holder of each form."""
        total = np.zeros((len(self._counts), len(self.features)))
        if self.blocks is not None:
            sizes = np.diff(self.blocks.at)
            holders = np.repeat([block.holder for block in self.pieces.blocks], sizes)
            factors = np.repeat([block.factor for block in self.pieces.blocks], sizes)
            np.add.at(total, (holders, self.blocks.features), factors * self.blocks.multipliers)
        if self.rows is not None:
            of_rows = self.pieces.row_forces(self.rows.multipliers, len(total))
            total = of_rows + (total if total.size else 0)
        return total / self._counts[:, None]

    def state(self) -> dict[str, Array]:
        return {name: array for part in self._parts for name, array in part.state().items()}
