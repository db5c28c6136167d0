"""The optimization problem: each agent's data and penalty."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from .._base import checks
from .._base.checks import Array
from .._base.names import in_one_order
from .._binding.given import as_pairs
from .._binding.lipschitz import lipschitz_constants
from .._binding.multinomial import smooth_type
from .._binding.problem import BoundProblem
from .._binding.smooth import NO_CAPS, SmoothTerms
from .._machine.threads import usable_threads
from .losses import Loss, row_loss_of
from .old_pickles import upgraded_problem
from .penalties.base import Penalty
from .penalties.holdings import Holdings, read_holdings

PICKLE_VERSION = 2
AnyProblem = TypeVar("AnyProblem", bound="Problem")


class Parts(NamedTuple):
    """What a Problem was given, and the same as the solvers take it."""

    loss: Loss
    holdings: Holdings
    bound: BoundProblem

    def with_smooth(self, smooth: SmoothTerms) -> "Parts":
        if smooth.n != self.bound.smooth.n:
            return _assemble(self.loss, smooth, self.holdings)
        return self._replace(bound=self.bound._replace(smooth=smooth))


def _assemble(loss: Loss, smooth: SmoothTerms, holdings: Holdings) -> Parts:
    penalties = smooth.with_penalties(holdings.bind(smooth.n_inputs))
    return Parts(loss, holdings, BoundProblem(smooth, penalties, {}))


def _by_name(shards: Any, names: Any) -> tuple[list[Any], list[str] | None]:
    names, pairs = (
        getattr(shards, "feature_names", None) if names is None else names,
        as_pairs(shards),
    )
    if isinstance(names, str):
        raise TypeError("feature_names must be a list of names, not one string")
    matrices, names = [X for X, _ in pairs], None if names is None else list(map(str, names))
    if set(map(type, matrices)) == {np.ndarray}:
        return pairs, names
    matrices, names = in_one_order(matrices, names)
    return [(X, y) for X, (_, y) in zip(matrices, pairs, strict=True)], names


class Problem:
    """Minimise Σ_i [ (1/m_i) Σ_j loss(a_ij·x, b_ij) + (l2/2)‖x‖² + g_i(x) ] over x.

    Args:
        shards: One (X_i, y_i) per agent, dense or sparse, of any sizes; or one (X, y) stacked by
            agent.
        loss: Such as `Logistic()`.
        penalty: None, one for all agents, or a list with a penalty or None for each.
        l2: The ridge weight.
        intercept: Add an unpenalized intercept, as the last entry of x.
        sample_weight: One array per agent. Its mean over rows becomes a weighted mean.
        agent_weights: "equal", or "rows" to weight each agent's loss by its share of the rows (or
            of the sample weight), which makes the optimum that of the pooled data.
        offset: One array per agent, added to its rows' margins: for Poisson rates, the logarithm of
            the exposure.
        feature_names: By default those of the shards. Data frames are matched by name, not by
            position.

    Examples:
        >>> dg.Problem(shards, dg.Huber(), [dg.L1(0.1), dg.Box(0, 1), None, None], intercept=True)
    """

    def __init__(
        self,
        shards: Any,
        loss: Loss,
        penalty: Penalty | Sequence[Penalty | None] | None = None,
        l2: float = 0.0,
        *,
        intercept: bool = False,
        sample_weight: Any = None,
        agent_weights: str = "equal",
        offset: Any = None,
        feature_names: Sequence[str] | None = None,
    ) -> None:
        checks.instance("loss", loss, Loss)
        if not isinstance(intercept, bool | np.bool_):
            raise TypeError(f"intercept must be True or False, not {intercept!r}")
        by_rows = checks.choice("agent_weights", agent_weights, ("equal", "rows")) == "rows"
        pairs, names = _by_name(shards, feature_names)
        row_loss, l2 = row_loss_of(loss), checks.real("l2", l2)
        smooth = smooth_type(row_loss)(pairs, row_loss, l2, bool(intercept), sample_weight, by_rows)
        if names is not None and len(names) != smooth.n_inputs:
            raise ValueError(f"feature_names has {len(names)} names for {smooth.n_inputs} features")
        smooth.names = names
        if offset is not None:
            smooth.add_offsets(pairs, offset)
        self._parts = _assemble(
            loss, smooth, read_holdings(penalty, smooth.n_agents, smooth.n_inputs)
        )

    @property
    def _smooth(self) -> SmoothTerms:
        return self._parts.bound.smooth

    @property
    def n_agents(self) -> int:
        return self._smooth.n_agents

    @property
    def n_features(self) -> int:
        """The columns of X. With an intercept, x has one entry more."""
        return self._smooth.n_inputs

    @property
    def feature_names(self) -> list[str] | None:
        return None if self._smooth.names is None else list(self._smooth.names)

    @property
    def loss(self) -> Loss:
        return self._parts.loss

    @property
    def l2(self) -> float:
        return self._smooth.l2

    @property
    def intercept(self) -> bool:
        return self._smooth.has_intercept

    @property
    def lipschitz(self) -> Array:
        """An upper bound on each agent's constant L_i, l2 included. Infinite if the loss has no
        bound.
        """
        if self._smooth.loss.caps is not None:
            return np.full(self.n_agents, np.inf)
        return lipschitz_constants(
            self._smooth, NO_CAPS, np.ones(self._smooth.width), usable_threads(None)
        )

    def objective(self, x: Any) -> float:
        """The sum over the agents at one point. A constraint counts as met within 1e-5·‖x‖."""
        return self._parts.bound.objective(self._parts.bound.point("x", x))

    def with_penalty(self, penalty: Penalty | Sequence[Penalty | None] | None) -> Self:
        """The same data and loss with other penalties. The two problems share their data and what
        is derived.
        """
        holdings = read_holdings(penalty, self.n_agents, self.n_features)
        return with_parts(self, _assemble(self.loss, self._smooth, holdings))

    def __copy__(self) -> Self:
        return with_parts(self, self._parts)

    def __getstate__(self) -> dict[str, Any]:
        """Rows as SciPy matrices, so that a pickle outlives the kernels' layout."""
        loss, (penalties, which), _ = self._parts
        return {
            "version": PICKLE_VERSION,
            "loss": loss,
            "penalties": penalties,
            "which": which,
        } | self._smooth.contents()

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = state if "version" in state else upgraded_problem(state)
        if state["version"] > PICKLE_VERSION:
            raise ValueError("this Problem was pickled by a newer dipgm-fast; upgrade to open it")
        smooth = object.__new__(smooth_type(row_loss_of(state["loss"])))
        smooth.restore(state, row_loss_of(state["loss"]))
        self._parts = _assemble(state["loss"], smooth, Holdings(state["penalties"], state["which"]))

    def __repr__(self) -> str:
        return (
            f"Problem({self.n_agents} agents, {self.n_features} features, {self.loss!r}, "
            f"{self._parts.holdings}, l2={self.l2:g})"
        )


def parts_of(problem: Problem) -> Parts:
    return problem._parts  # noqa: SLF001


def with_parts(problem: AnyProblem, parts: Parts) -> AnyProblem:
    other = object.__new__(type(problem))
    vars(other).update(vars(problem), _parts=parts)
    return other
