"""What every kind of loss offers to those who work with the sum over the agents."""

import abc
from typing import NamedTuple

from ..._base.checks import Array
from ..._base.deferred import Deferred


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


class LossSums(abc.ABC):
    """The summed loss.

    `hessian`, `moments` and `product` refer to the point of the last `expand`.
    """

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
    def keep_gradients(self) -> None:
        """Keep each agent's gradient from the last `expand`."""

    @abc.abstractmethod
    def agent_gradients(self) -> tuple[Deferred, Array]:
        """Return the agents' gradients that were last kept, and their sum."""
