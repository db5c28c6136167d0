"""The smooth terms: losses of the margin z = a·x and the target b."""

from collections.abc import Callable
from typing import Any

from .._base import checks
from .._machine import user_code
from .._rows import losses as bound
from .._rows.losses import RowLoss
from .described import Described


class Loss(Described):
    """The base of all losses.

    Examples:
        >>> isinstance(problem.loss, dg.Loss)
    """

    def _row_loss(self) -> RowLoss:
        raise NotImplementedError


def row_loss_of(loss: Loss) -> RowLoss:
    """The loss as the solvers take it, made once."""
    if "_for_solvers" not in vars(loss):
        vars(loss)["_for_solvers"] = loss._row_loss()  # noqa: SLF001
    return vars(loss)["_for_solvers"]


class LeastSquares(Loss):
    """(z − b)² / 2.

    Examples:
        >>> dg.Problem(shards, dg.LeastSquares(), l2=0.1)
    """

    def _row_loss(self) -> RowLoss:
        return bound.LEAST_SQUARES


class Logistic(Loss):
    """log(1 + exp(−bz)). Of the two labels over all shards, the larger is b = +1 and the other b =
    −1.

    Examples:
        >>> dg.Problem(dg.partition(X, y > 0, 4), dg.Logistic(), l2=0.1)
    """

    def _row_loss(self) -> RowLoss:
        return bound.LOGISTIC


class SquaredHinge(Loss):
    """max(0, 1 − bz)², with labels as in `Logistic`.

    Examples:
        >>> dg.Problem(dg.partition(X, y > 0, 4), dg.SquaredHinge(), l2=0.1)
    """

    def _row_loss(self) -> RowLoss:
        return bound.SQUARED_HINGE


class Huber(Loss):
    """r²/2 for a residual r = z − b within ±delta, and delta·(|r| − delta/2) outside.

    Args:
        delta: Where the loss turns linear.

    Examples:
        >>> dg.Problem(shards, dg.Huber(1.5), l2=0.1)
    """

    delta: float

    def __init__(self, delta: float = 1.0) -> None:
        self._describe(delta=checks.real("delta", delta, positive=True))

    def _row_loss(self) -> RowLoss:
        return bound.huber(self.delta)


class Hinge(Loss):
    """max(0, 1 − bz), with labels as in `Logistic`. With a ridge it is the support vector machine.

    Examples:
        >>> dg.Problem(dg.partition(X, y > 0, 4), dg.Hinge(), l2=0.1)
    """

    def _row_loss(self) -> RowLoss:
        return bound.HINGE


class Quantile(Loss):
    """max(q(b − z), (1 − q)(z − b)), whose minimum is the q-quantile of b.

    Args:
        q: Between 0 and 1. The default gives the median.

    Examples:
        >>> dg.Problem(shards, dg.Quantile(0.9), intercept=True)
    """

    q: float

    def __init__(self, q: float = 0.5) -> None:
        if not 0 < (level := checks.real("q", q, positive=True)) < 1:
            raise ValueError(f"q must lie strictly between 0 and 1, not {q}")
        self._describe(q=level)

    def _row_loss(self) -> RowLoss:
        return bound.quantile(self.q)


class Poisson(Loss):
    """exp(z) − bz, for counts b ≥ 0.

    Examples:
        >>> dg.Problem(dg.partition(X, np.exp(y).round(), 4), dg.Poisson(), l2=0.1)
    """

    def _row_loss(self) -> RowLoss:
        return bound.POISSON


class Gamma(Loss):
    """z + b·exp(−z), for amounts b > 0 whose mean is exp(z).

    Examples:
        >>> dg.Problem(dg.partition(X, np.exp(y), 4), dg.Gamma(), l2=0.1)
    """

    def _row_loss(self) -> RowLoss:
        return bound.GAMMA


class Multinomial(Loss):
    """log Σ_k exp(z_k) − z_b, for any number of classes, each with its own coefficients and
    intercept.

    The penalty and the ridge apply to each class's coefficients. The intercepts sum to 0.

    Examples:
        >>> dg.Problem(dg.partition(X, X.argmax(axis=1), 4), dg.Multinomial(), l2=0.1)
    """

    def _row_loss(self) -> RowLoss:
        return bound.MULTINOMIAL


class Cox(Loss):
    """The negative logarithm of Cox's partial likelihood, with Efron's ties, over the rows' number.

    y has two columns: the time, and 1 for an event or 0 for a censored row. Each agent is a stratum
    with its own baseline hazard, so no time leaves it, and there is no intercept. Sample weights
    are R's case weights: an event of weight 2 is not two tied events, as a repeated row would be.

    Examples:
        >>> survival = np.column_stack((np.exp(y), np.arange(len(y)) % 3 > 0))
        >>> dg.Problem(dg.partition(X, survival, 4), dg.Cox(), dg.L1(0.01))
    """

    def _row_loss(self) -> RowLoss:
        return bound.COX


class NegativeLog(Loss):
    """bz − log z, for z > 0 and b ≥ 0.

    Examples:
        >>> dg.Problem(dg.partition(X**2, np.exp(y), 4), dg.NegativeLog(), l2=0.1)
    """

    def _row_loss(self) -> RowLoss:
        return bound.NEGATIVE_LOG


class Quadratic(Loss):
    """½ xᵀH_i x + q_i·x, for shards given as (H_i, q_i) with H_i symmetric and positive
    semidefinite.

    Examples:
        >>> dg.Problem([(np.eye(2), [1, -1])] * 4, dg.Quadratic(), l2=0.1)
    """

    def _row_loss(self) -> RowLoss:
        return bound.QUADRATIC


class CustomLoss(Loss):
    """A loss from two functions that numba can compile, value(z, b) and derivative(z, b).

    `curvature` is an upper bound on the size of the second derivative in z. If the derivative is
    seen to fall anywhere, the loss is not convex, and a solve can only end as `STATIONARY`.

    Args:
        value: The loss at the margin z and the target b.
        derivative: Its slope in z.
        curvature: Above 0.

    Examples:
        >>> dg.CustomLoss(lambda z, b: (z - b) ** 2, lambda z, b: 2 * (z - b), 2.0)
    """

    value: Any
    derivative: Any
    curvature: float

    def __init__(
        self,
        value: Callable[[float, float], float],
        derivative: Callable[[float, float], float],
        curvature: float,
    ) -> None:
        self._describe(
            value=user_code.compiled("value", value),
            derivative=user_code.compiled("derivative", derivative),
            curvature=checks.real("curvature", curvature, positive=True),
        )
        self._row_loss()

    def _row_loss(self) -> RowLoss:
        return bound.custom(self.value, self.derivative, self.curvature)


LOSSES: dict[str, type[Loss]] = {
    row_loss_of(loss()).name: loss
    for loss in (
        LeastSquares,
        Logistic,
        Poisson,
        NegativeLog,
        Huber,
        SquaredHinge,
        Quadratic,
        Gamma,
        Multinomial,
        Cox,
        Hinge,
        Quantile,
    )
}
