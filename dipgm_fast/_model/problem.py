"""The optimization problem: each agent's data and penalty."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from .._base import checks
from .._base.checks import Array
from .._base.limits import within_memory
from .._base.origin import UNKNOWN, Origin
from .._machine.storage import storage_in
from .._machine.threads import usable_threads
from .._rows.agent_rows import ModelOptions
from .._rows.intake.batches import Source
from .._smooth import making, replacing
from .._smooth.kinks import with_loss_as_penalty
from .._smooth.lipschitz import lipschitz_constants
from .._smooth.terms import NO_CAPS, SmoothTerms
from .._smooth.whole_gradient import whole_gradient
from .bound import BoundProblem
from .losses import Loss, row_loss_of
from .old_pickles import upgraded_problem
from .penalties.base import Penalty
from .penalties.holdings import Holdings, read_holdings
from .penalties.sparing import spared
from .smooth_penalties import SmoothPenalty, term_of

PICKLE_VERSION = 5
AnyProblem = TypeVar("AnyProblem", bound="Problem")


class ProblemData(NamedTuple):
    """What a Problem was given, and the same as the solvers take it."""

    loss: Loss
    holdings: Holdings
    bound: BoundProblem

    def with_smooth(self, smooth: SmoothTerms) -> "ProblemData":
        if smooth.n != self.bound.smooth.n:
            return assemble(self.loss, smooth, self.holdings)
        return self._replace(bound=self.bound._replace(smooth=smooth))

    def for_solvers(self) -> "ProblemData":
        """Return the same problem, in which a loss with a kink is among the penalties."""
        smooth, penalties, kept_rounds = self.bound
        if smooth.loss.kink is None:
            return self
        return self._replace(
            bound=BoundProblem(*with_loss_as_penalty(smooth, penalties), kept_rounds)
        )


def assemble(loss: Loss, smooth: SmoothTerms, holdings: Holdings) -> ProblemData:
    penalties = smooth.with_penalties(holdings.bind(smooth.n_inputs))
    return ProblemData(loss, holdings, BoundProblem(smooth, penalties, {}))


def _holdings(penalty: Any, smooth: SmoothTerms) -> Holdings:
    holdings = read_holdings(penalty, smooth.n_agents, smooth.n_inputs)
    if columns := smooth.model.unpenalized:
        return spared(holdings, columns, smooth.names, smooth.n_inputs)
    return holdings


def read_intercept(name: str, intercept: Any) -> bool | str:
    if isinstance(intercept, bool | np.bool_):
        return bool(intercept)
    if not (isinstance(intercept, str) and intercept == "agent"):
        raise TypeError(f"{name} must be True or False, or 'agent', not {intercept!r}")
    return intercept


class Problem:
    """Minimise Σ_i [ (1/m_i) Σ_j loss(a_ij·x, b_ij) + (l2/2)‖x‖² + g_i(x) ] over x.

    Args:
        shards: One (X_i, y_i) per agent, dense or sparse, of any sizes; or one (X, y) stacked by
            agent. It may be any iterable, such as a generator, and is then read a shard at a time.
        loss: The loss, such as `Logistic()`.
        penalty: None, one for all agents, or a list with a penalty or None for each.
        l2: The ridge weight.
        intercept: True adds an unpenalized intercept, as the last entry of x. "agent" gives each
            agent its own, which is no part of x and is never sent.
        sample_weight: One array per agent. Its mean over rows becomes a weighted mean.
        agent_weights: "equal", or "rows" to weight each agent's loss by its share of the rows (or
            of the sample weight), which makes the optimum that of the pooled data.
        offset: One array per agent, added to its rows' margins. For Poisson rates it is the
            logarithm of the exposure.
        feature_names: By default those of the shards. Data frames are matched by name, not by
            position.
        scratch: A folder in which the rows are kept, in files that no other user can read and that
            vanish with the problem. The data may then be larger than memory.
        min_rows: Refuse an agent that has fewer rows than this, in all, at either level of a 0/1
            column, in a class or with an event. It is a courtesy, and not privacy.
        smooth_penalty: A smooth term at each agent, such as `GemanMcClure(w)`, which is part of its
            gradient and spares any intercept. A solve then ends at a stationary point.
        unpenalized: Columns, by name or number, on which `L1`, `ElasticNet` and `GroupLasso` put no
            weight. A category's name stands for all its levels. Constraints still apply.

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
        intercept: bool | str = False,
        sample_weight: Any = None,
        agent_weights: str = "equal",
        offset: Any = None,
        feature_names: Sequence[str] | None = None,
        scratch: str | os.PathLike[str] | None = None,
        min_rows: int | None = None,
        smooth_penalty: SmoothPenalty | None = None,
        unpenalized: Sequence[str | int] = (),
    ) -> None:
        checks.instance("loss", loss, Loss)
        folder = getattr(shards, "scratch", None) if scratch is None else scratch
        model = ModelOptions(
            loss=row_loss_of(loss),
            l2=checks.real("l2", l2),
            intercept=read_intercept("intercept", intercept),
            by_rows=checks.choice("agent_weights", agent_weights, ("equal", "rows")) == "rows",
            storage=storage_in(folder),
            min_rows=0 if min_rows is None else checks.integer("min_rows", min_rows, 1),
            term=term_of(smooth_penalty),
            origin=getattr(shards, "origin", UNKNOWN),
            unpenalized=(unpenalized,) if isinstance(unpenalized, str) else tuple(unpenalized),
        )
        if model.unpenalized and (model.l2 or model.term):
            raise ValueError(
                "l2 and smooth_penalty apply to every feature, so none can be unpenalized; give the"
                " ridge as ElasticNet(0, l2) (--penalty elastic-net:0,L2)"
            )
        source = Source(shards, sample_weight, offset, feature_names, sparingly=folder is not None)
        with within_memory("this problem"):
            try:
                smooth = making.make_terms(model, source)
            except (TypeError, ValueError) as error:
                if model.origin.sites:
                    error.args = (model.origin.reworded(str(error)),)
                raise
            self._data = assemble(loss, smooth, _holdings(penalty, smooth))

    @property
    def _smooth(self) -> SmoothTerms:
        return self._data.bound.smooth

    @property
    def n_agents(self) -> int:
        """The number of shards."""
        return self._smooth.n_agents

    @property
    def n_features(self) -> int:
        """The columns of X. With a common intercept, x has one entry more."""
        return self._smooth.n_inputs

    @property
    def feature_names(self) -> list[str] | None:
        """The columns' names, if the data had any."""
        return None if self._smooth.names is None else list(self._smooth.names)

    @property
    def loss(self) -> Loss:
        """The loss, as it was given."""
        return self._data.loss

    @property
    def l2(self) -> float:
        """The ridge weight."""
        return self._smooth.l2

    @property
    def smooth_penalty(self) -> SmoothPenalty | None:
        """The smooth penalty, as it was given."""
        term = self._smooth.model.term
        return None if term is None else term.described

    @property
    def intercept(self) -> bool | str:
        """False, True or "agent"."""
        return self._smooth.model.intercept

    @property
    def lipschitz(self) -> Array:
        """An upper bound on each agent's constant L_i, with l2. It is ∞ if the loss has none."""
        smooth = self._smooth
        if smooth.loss.caps is not None or smooth.loss.kink is not None:
            return np.full(self.n_agents, np.inf)
        return lipschitz_constants(smooth, NO_CAPS, np.ones(smooth.width), usable_threads(None))

    def objective(self, x: Any) -> float:
        """Return the sum over the agents at one point. A constraint is met within 1e-5·‖x‖.

        Args:
            x: The point. Each agent's own intercept, if it has one, is the best for that.
        """
        return self._data.bound.objective(self._data.bound.point("x", x))

    def gradient(self, x: Any) -> Array:
        """Return the gradient of the smooth part of `objective`, which is all but `penalty`.

        Args:
            x: The point. Each agent's own intercept, if it has one, is the best for that.
        """
        return whole_gradient(self._smooth, self._data.bound.point("x", x), usable_threads(None))

    def with_penalty(self, penalty: Penalty | Sequence[Penalty | None] | None) -> Self:
        """Return a problem with other penalties, which shares these data and all derived from them.

        Args:
            penalty: As for `Problem`.
        """
        holdings = _holdings(penalty, self._smooth)
        return with_data(self, assemble(self.loss, self._smooth, holdings))

    def with_targets(self, targets: Any) -> Self:
        """Return a problem with other targets, which shares these rows, steps and compiled rounds.

        Args:
            targets: One y per agent, in the order of its rows. Labels must be the problem's own.
        """
        smooth = replacing.with_targets(self._smooth, targets)
        return with_data(self, self._data.with_smooth(smooth))

    def with_shard(
        self, agent: int, X: Any, y: Any, *, sample_weight: Any = None, offset: Any = None
    ) -> Self:
        """Return a problem in which one agent has other rows. The others' are not examined again.

        Args:
            agent: The agent's number.
            X: Its new rows, of which there may be any number.
            y: Their targets. Labels must be the problem's own.
            sample_weight: Their weights, which are 1 by default.
            offset: Their offsets, if the problem has any.
        """
        if checks.integer("agent", agent, 0) >= self.n_agents:
            raise ValueError(f"there is no agent {agent} among {self.n_agents}")
        smooth = replacing.with_shard(self._smooth, int(agent), (X, y), sample_weight, offset)
        bound = self._data.bound._replace(smooth=smooth, kept_rounds={})
        return with_data(self, self._data._replace(bound=bound))

    def __copy__(self) -> Self:
        return with_data(self, self._data)

    def __getstate__(self) -> dict[str, Any]:
        """The rows go as SciPy matrices, so that a pickle outlives the kernels' layout."""
        penalties, which = self._data.holdings
        state = {
            "version": PICKLE_VERSION,
            "loss": self.loss,
            "penalties": penalties,
            "which": which,
            "smooth_penalty": self.smooth_penalty,
        }
        return state | making.contents_of(self._smooth)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = state if "version" in state else upgraded_problem(state)
        if state["version"] > PICKLE_VERSION:
            raise ValueError("this Problem was pickled by a newer dipgm-fast; upgrade to open it")
        # On another machine the folder may be missing, and the rows then go into memory.
        folder = state.get("scratch")
        model = ModelOptions(
            loss=row_loss_of(state["loss"]),
            l2=state["l2"],
            intercept=state["intercept"],
            by_rows=state["by_rows"],
            storage=storage_in(folder if folder and os.access(folder, os.W_OK) else None),
            min_rows=state.get("min_rows", 0),
            term=term_of(state.get("smooth_penalty")),
            origin=Origin(*state.get("origin", ())),
            unpenalized=state.get("unpenalized", ()),
        )
        smooth = making.restored_terms(model, state)
        self._data = assemble(state["loss"], smooth, Holdings(state["penalties"], state["which"]))

    def __repr__(self) -> str:
        term = "" if self.smooth_penalty is None else f", {self.smooth_penalty!r}"
        return (
            f"Problem({self.n_agents} agents, {self.n_features} features, {self.loss!r}, "
            f"{self._data.holdings}, l2={self.l2:g}{term})"
        )


def data_of(problem: Problem) -> ProblemData:
    return problem._data  # noqa: SLF001


def with_data(problem: AnyProblem, data: ProblemData) -> AnyProblem:
    other = object.__new__(type(problem))
    vars(other).update(vars(problem), _data=data)
    return other
