"""What every kind of loss offers to those who work with the sum over the agents."""

import abc
from typing import NamedTuple

from ..._base.checks import Array
from ..._base.deferred import Deferred

# A margin is 0 within the first share of the terms that add up to it, and surely not beyond the
# second. The first leaves room for the rounding of the projections that make it so.
TIE = 1e-10
CLEAR = 1e-6


class Totals(NamedTuple):
    """Weighted sums over the rows, at a point. Row r has the margin z_r and the loss ℓ_r."""

    value: float
    """Σ ℓ, without the ridge."""
    magnitude: float
    """Σ |ℓ|."""
    squared_slopes: float
    """Σ ℓ′²."""
    curvature: float
    """Σ ℓ″."""
    squared_margins: float
    """Σ ℓ″z²."""
    n_drifted: float
    """How many rows' curvature is no longer near that in the last Hessian."""
    n_capped: float
    """How many rows are where the loss is continued by a parabola."""


class Moments(NamedTuple):
    """Each column's weighted sum, and weighted sum of squares."""

    firsts: Array
    seconds: Array


class Workload(NamedTuple):
    """What a pass over the stored rows goes through."""

    n_rows: float = 0
    n_dense_entries: float = 0
    n_sparse_entries: float = 0
    n_shard_columns: float = 0
    """The columns that each shard uses, added up."""
    n_groups: float | None = None
    """For strata, how many dense outer products their Hessian takes besides the rows'."""


class Trend(NamedTuple):
    """What the loss does far out along a direction."""

    n_rising: float
    n_falling: float
    """How many rows' losses rise without end, and how many fall for ever."""
    slope: float = 0.0
    slope_terms: float = 0.0
    """The slope of a linear term, and the size of its terms."""


class LossSums(abc.ABC):
    """The summed loss.

    `hessian`, `moments` and `product` refer to the point of the last `expand`.
    """

    @abc.abstractmethod
    def fresh(self) -> "LossSums":
        """Return sums on the same rows that share no state with these."""

    @abc.abstractmethod
    def sample_moments(self) -> Moments:
        """Return the columns' moments under the samples' own weights."""

    def linear_terms(self) -> Array | None:
        """Return the size of what the gradient has besides the rows' slopes, if it has anything."""
        return None

    @abc.abstractmethod
    def expand(self, x: Array, damping: float, cap_level: float) -> tuple[Array, Totals]:
        """Return the gradient and totals at x. `kernels/smooth/expansions.py` explains the rest."""

    @abc.abstractmethod
    def hessian(self, columns: Array, n_known: int = 0) -> Array:
        """Return the Hessian on these columns. From now on, drift is measured from here.

        The entries among the first `n_known` columns are not wanted, and may be left at 0.
        """

    @abc.abstractmethod
    def moments(self) -> Moments:
        """Return the moments under the rows' curvatures, so that `seconds` is the Hessian's
        diagonal.

        Classes all get their mean, so that scaling by it keeps apart the flat direction in which
        they move together.
        """

    @abc.abstractmethod
    def product(self, v: Array) -> Array:
        """Return the Hessian times v."""

    @abc.abstractmethod
    def trend(self, direction: Array, afresh: bool) -> Trend:
        """Return the trend along a direction, and mark the rising rows as blocking.

        Rows that were marked before stay so, unless `afresh`.
        """

    @abc.abstractmethod
    def blocking_product(self, v: Array) -> Array:
        """Return AᵀAv over the blocking rows."""

    @abc.abstractmethod
    def keep_gradients(self) -> None:
        """Keep each agent's gradient from the last `expand`."""

    @abc.abstractmethod
    def agent_gradients(self) -> tuple[Deferred, Array]:
        """Return the agents' gradients that were last kept, and their sum."""
