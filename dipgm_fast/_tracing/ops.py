"""What a method's equations are written with."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from dipgm_kernels.algebra.spectrum import SLACK

from .._base import checks
from .._base.checks import Array
from .._base.warnings import StepSizeWarning
from .._communication.faults import seed_of
from .._model.network import Network
from .._smooth.lipschitz import batch_constants
from .arithmetic import Arithmetic
from .symbols import Factor, Number, State, Symbol, as_symbol
from .talk import Talk
from .timed import Timed, given_schedule, shared_draw
from .trace import Trace
from .weights import Sampling

_RESERVED = ("x", "dual", "inner", "previous", "decay", "monitor", "watch", "answer", "earlier")
# Gradients that draw their own rows take the streams from 1 on, and batches those from this on.
_FIRST_BATCH_STREAM = 2**20


class Batch(NamedTuple):
    """The rows that `Ops.batch` has drawn."""

    stream: int


class Ops(Talk):
    """What a `@method` is given. The function runs before the solve, on symbols, and its round is
    then compiled.

    A symbol stands for one vector, or one number, at each agent. Symbols take arithmetic,
    comparisons, and NumPy's `sqrt`, `abs`, `sign`, `exp`, `log`, `minimum`, `maximum`, `clip` and
    `where`, entry by entry. A constant beside them is one number, or one for each agent.

    Attributes:
        x: The iterate.
        round: The number of the round, from 1. Any NumPy ufunc takes it.
        network: The Network.
        conditions: The Conditions.
        batch_share: The share of its rows that the largest agent has in a batch, or 1.
        lipschitz: Each agent's constant L_i. With `batch_size`, one that allows for the sampling.
        l2: The ridge weight.
        levelled: The L_i, raised to their mean. One agent's long step would shorten everyone's dual
            step.
        degrees: Each agent's number of neighbours.
        own_weights: Each agent's weight w_ii for itself.
        is_quadratic: Whether the smooth terms have constant Hessians.
        starts_at_zero: Whether no `x0` was given.
        starts_with_dual: Whether `x0` brought a dual.

    Examples:
        >>> @dg.method(penalties="none", exact=False)
        ... def averaging(ops):
        ...     for _ in ops.rounds():
        ...         ops.x[:] = ops.mix(ops.x)
    """

    def __init__(self, trace: Trace) -> None:
        super().__init__(trace)
        context = self._context
        self.network: Network = context.network
        self.conditions = context.conditions
        self.round: Any = trace.round
        self.lipschitz: Array = context.lipschitz()
        if context.batch_size is not None:
            self.lipschitz = batch_constants(
                context.smooth, context.caps, self.lipschitz, context.batch_size
            )
        self.l2: float = context.smooth.l2
        self.degrees: Array = context.graph.degrees[context.processes.block].astype(np.float64)
        self.starts_at_zero = context.start.x is None
        self.starts_with_dual = context.start.dual is not None
        self.is_quadratic: bool = context.smooth.is_quadratic
        self._has_searched = False

    @property
    def own_weights(self) -> Array:
        return 1 - self._context.graph.links.sum(axis=1)[self._context.processes.block]

    @functools.cached_property
    def batch_share(self) -> float:
        size = self._context.batch_size
        if size is None:
            return 1.0
        return min(size / self.largest(self._context.smooth.rows.plans["n_rows"]), 1.0)

    @functools.cached_property
    def levelled(self) -> Array:
        return self._context.levelled(self.lipschitz)

    @property
    def x(self) -> State:
        return self._trace.x

    @x.setter
    def x(self, value: Any) -> None:
        """`ops.x -= v` ends here."""
        if value is not self._trace.x:
            self._trace.x[:] = value

    def state(self, name: str, unit: Any = None, start: float = 0.0) -> State:
        """Return a vector that lasts from round to round. It need not ever change.

        Args:
            name: Its name in checkpoints.
            unit: The factor that turns it into units of x. If it is given, the run ends only once
                this state has settled too.
            start: The number that all its entries begin as.
        """
        if not isinstance(name, str) or name in _RESERVED:
            raise ValueError(
                f"a state needs a name other than {', '.join(_RESERVED)}, not {name!r}"
            )
        first = float(checks.finite("start", start, (0,))) if start else 0.0
        return self._trace.state(name, unit, first)

    def dual(self, unit: Any) -> State:
        """Return the state λ, which sums to 0 and tends to ∇f_i plus a subgradient of g_i.

        A warm start from any other method carries it over.

        Args:
            unit: As for `state`, and usually the step.
        """
        return self._trace.state("dual", unit)

    def rounds(self) -> Iterator[Any]:
        """The body of `for k in ops.rounds():` is the round, and k is `ops.round`.

        What comes before the loop is done once.
        """
        return self._trace.rounds()

    def coin(self, chance: Any) -> Any:
        """Return a flag that is set with this chance in each round, alike for all agents.

        Coins are independent of each other, and follow from the seed of the conditions.

        Args:
            chance: A probability, which may be a function of `ops.round`.
        """
        self._trace.require_round("toss a coin")
        number = self._recording.count("coins")
        if not isinstance(chance, Timed) and not 0 <= checks.real("chance", chance) <= 1:
            raise ValueError(f"a coin's chance must be between 0 and 1, not {chance}")
        return shared_draw(self._recording, seed_of(self.conditions), number) < chance

    def when(self, flag: Any) -> contextlib.AbstractContextManager[None]:
        """Return a `with` block that runs, and is counted, only in the rounds that have the flag.

        Only what the block assigns to states outlasts it. `~`, `&` and `|` combine flags.

        Args:
            flag: A coin, or a condition on `ops.round`.
        """
        self._trace.require_round("use ops.when")
        if isinstance(flag, bool | np.bool_):
            return contextlib.nullcontext() if flag else self._recording.block(self.round < 0)
        if not isinstance(flag, Timed):
            raise TypeError(
                "the flag of ops.when must come from ops.coin or ops.round, as all agents must know"
                " it without a message; for a condition of each agent's own, use np.where"
            )
        return self._recording.block(flag)

    def batch(self) -> Batch:
        """Draw each agent's `batch_size` rows for this round, or take all if that is not given."""
        self._trace.require_round("draw a batch")
        return Batch(_FIRST_BATCH_STREAM + self._recording.count("batches"))

    def gradient(self, v: Symbol, *, saga: bool = False, batch: Any = None) -> Symbol:
        """Return ∇f_i(v_i), with l2. With `batch_size`, the rounds get an estimate of it.

        Args:
            v: One vector for each agent.
            saga: Whether that estimate is SAGA's, and not a plain minibatch's.
            batch: What `batch` has returned, or "all" for every row. By default each gradient draws
                rows of its own.
        """
        is_all = isinstance(batch, str) and batch == "all"
        if not (batch is None or is_all or isinstance(batch, Batch)):
            raise TypeError(f"batch must come from ops.batch() or be 'all', not {batch!r}")
        own_stream = 1 + self._recording.count("gradients")
        if is_all or self._context.batch_size is None or not self._recording.is_in_round:
            sampling = Sampling()
        elif batch is None:
            sampling = Sampling(own_stream, bool(saga), is_own_draw=True)
        else:
            sampling = Sampling(batch.stream, bool(saga))
        return self._recording.apply("gradient", [v], (), sampling, detail=batch)

    def norm(self, v: Symbol) -> Number:
        """Return ‖v_i‖, which is a number for each agent.

        Args:
            v: One vector for each agent.
        """
        return self._recording.inner_product("norm", v)

    def dot(self, u: Symbol, v: Symbol) -> Number:
        """Return u_i·v_i, which is a number for each agent.

        Args:
            u, v: One vector for each agent.
        """
        return self._recording.inner_product("dot", u, v)

    def computed(self, v: Symbol) -> Symbol:
        """Return the same vector, which is then worked out once however often it is used.

        Args:
            v: One vector for each agent.
        """
        return self._recording.apart(as_symbol("the argument of computed", v))

    def product(self, a: Symbol, b: Symbol) -> Symbol:
        """Return `a * b`.

        Args:
            a, b: Symbols.
        """
        return self._recording.apply("product", [a, b])

    def ratio(self, a: Symbol, b: Symbol) -> Symbol:
        """Return `a / b`.

        Args:
            a, b: Symbols.
        """
        return self._recording.apply("ratio", [a, b])

    def prox(self, v: Symbol, step: Any) -> Symbol:
        """Return argmin step_i·g_i(u) + ‖u − v_i‖²/2.

        Args:
            v: The point.
            step: A number or one for each agent, which may come from `round`, `norm` or `dot`; or
                what `backtrack` has returned.
        """
        point = self._recording.apart(as_symbol("the argument of prox", v))
        if not isinstance(step, Arithmetic):
            return self._penalised("prox", [point], [self._steps(step)])
        if isinstance(step, Symbol) and not self._has_searched:
            raise TypeError("the step of a prox must be a number for each agent, not a vector")
        self._trace.has_prox = True
        if isinstance(step, Timed):
            step = step.checked("the step of a prox", lambda steps: steps > 0, "positive")
        found: Any = self._recording.on_operands("found_prox", point, step)
        return found

    def diminishing_step(self, direction: Symbol, step: Any, power: float) -> Symbol:
        """Return prox(x − t·direction), with the step t = step/k^power in round k.

        It is short for `prox(x - t * direction, t)`, with `t = step / ops.round**power`.

        Args:
            direction: One vector for each agent.
            step: The first step: a number, or one for each agent.
            power: How fast the step falls.
        """
        steps = self._steps(step)
        power = checks.real("power", power)
        place = self._recording.place_of(self.round**-power)
        return self._penalised("diminishing_step", [direction, self.x], [steps, power], place)

    def local_minimum(self, v: Symbol, step: Any) -> Symbol:
        """Return argmin f_i(u) + g_i(u) + ‖u − v_i‖²/(2·step_i), which an inner loop finds.

        Args:
            v: One vector for each agent.
            step: A number, or one for each agent.
        """
        steps = self._steps(step)
        self._require_all_rows()
        self._trace.expect_step(self.smallest(steps))
        return self._penalised("local_minimum", [v], [steps])

    def hessian_solve(self, x: Symbol, gradient: Symbol, v: Symbol, shift: Any) -> Symbol:
        """Return (∇²f_i(x_i) + shift_i·I)⁻¹v_i, to about seven digits.

        It takes conjugate gradients, each of whose iterations costs and counts as one gradient.

        Args:
            x: Where the Hessian is taken.
            gradient: `ops.gradient(x)`.
            v: The right side.
            shift: A positive number, or one for each agent.
        """
        self._require_all_rows()
        return self._recording.apply("hessian_solve", [x, gradient, v], [self._steps(shift)])

    def backtrack(
        self,
        step: Symbol,
        x: Symbol,
        gradient: Symbol,
        base: Symbol,
        direction: Symbol,
        share: float = 0.9,
    ) -> Symbol:
        """Return the longest step that all agents accept, as a vector of equal entries.

        Each halves t until p = base + t·direction has f_i(p) ≤ f_i(x) + ∇f_i(x)·(p − x) +
        share·‖p − x‖²/(2t). The least t is then agreed on along a tree, which counts as traffic.
        Multiply or divide by the result, or give it to `prox`.

        Args:
            step: The first t, such as a state that was made with `start=` and holds the last.
            x: The point from which f_i is modelled.
            gradient: `ops.gradient(x)`.
            base: Where the line begins.
            direction: Where it heads.
            share: A number between 0 and 1. Less asks for shorter steps.
        """
        if self._context.disturbances:
            raise ValueError(
                f"{self._trace.name} lets all agents agree on a step in each round, so it cannot"
                f" run with {', '.join(sorted(self._context.disturbances))}"
            )
        share = checks.share("share", share)
        self._trace.expect_step(share / (2 * self.largest(self.levelled)))
        self._has_searched = True
        return self._recording.apply("backtrack", [step, x, gradient, base, direction], (), share)

    def _require_all_rows(self) -> None:
        if self._context.batch_size is not None:
            raise ValueError(
                f"{self._trace.name} solves local problems on all rows, so it takes no batch_size"
            )

    def evaluate(self, v: Symbol) -> Array:
        """Before the rounds, return a symbol's numbers, one row per agent. Only states outlast
        this.

        Args:
            v: The symbol.
        """
        return self._trace.evaluate(v, self.lipschitz)

    def largest(self, values: Any) -> float:
        """Return the maximum over the whole network.

        Args:
            values: A number, or an array over this process's agents.
        """
        return self._context.largest(np.asarray(values))

    def smallest(self, values: Any) -> float:
        """Return the minimum over the whole network.

        Args:
            values: A number, or an array over this process's agents.
        """
        return self._context.smallest(np.asarray(values))

    @property
    def largest_eigenvalue(self) -> float:
        """An upper bound on that of I − W. With `Conditions(mixing=)`, that of its matrices."""
        if (mixing := self._context.communicator.mixing) is not None:
            return mixing.largest_eigenvalue
        return self._context.graph.spectrum.ceiling if self.network.n_agents > 1 else 0.0

    @property
    def smallest_eigenvalue(self) -> float:
        """An estimate of the least of I − W that is not 0."""
        return self._context.graph.spectrum.lowest if self.network.n_agents > 1 else 1.0

    def tau(
        self,
        default: Any,
        limit: Any = None,
        rule: str = "",
        *,
        common: bool = False,
        may_vary: bool = False,
    ) -> Any:
        """Return the caller's `tau` or else the default, as a number or as one for each agent.

        Args:
            default: A number, or one for each agent.
            limit: A given tau that is not below this gets a warning.
            rule: What that warning quotes as the proven range.
            common: Whether all agents must take the same step.
            may_vary: Whether the caller may give a function of the round. A symbol is then
                returned, and `limit` applies to the first round.
        """
        schedule = self._context.tau_of_round
        if schedule is not None and not may_vary:
            raise ValueError(
                f"{self._trace.name} takes a constant tau; dgd and choco take a function of the"
                " round, as does a method of your own with `ops.tau(..., may_vary=True)`"
            )
        given = self._context.tau
        if given is not None and self._context.smooth.loss.caps is not None:
            self.warn(
                "the loss has no Lipschitz constant, so no constant tau is proven; leave tau out"
            )
        elif (
            given is not None
            and limit is not None
            and self.largest(given / self._number(limit)) >= 1 + SLACK
        ):
            self.warn(f"tau is outside the proven range {rule}".rstrip())
        self._trace.tau = tau = self._steps(default if given is None else given)
        self._trace.expect_step(self.smallest(tau))
        if common and self.largest(tau) != self.smallest(tau):
            raise ValueError(
                f"{self._trace.name} takes one tau for all agents; dipgm and nids take one each"
            )
        if schedule is not None:
            return given_schedule(self._recording, "tau", schedule)
        if common:
            return self.largest(tau)
        return float(tau[0]) if tau.min() == tau.max() else tau.copy()

    def beta(self, default: float) -> float:
        """Return the caller's `beta`, or else the default.

        Args:
            default: A positive number.
        """
        given = self._context.beta
        if given is None:
            given = self._context.beta_factor * checks.real(
                "the default beta", default, positive=True
            )
        self._trace.beta = given
        return given

    def warn(self, reason: str) -> None:
        """Give a StepSizeWarning.

        Args:
            reason: Why the run may diverge.
        """
        message = f"{self._trace.name}: {reason}, so the run may diverge"
        self._trace.warnings.append((message, StepSizeWarning))

    def _number(self, value: Any) -> Factor:
        return self._recording.factor("a step", value)

    def _steps(self, step: Any) -> Array:
        steps = np.full(len(self.degrees), self._number(step))
        if steps.min() <= 0:
            raise ValueError(f"a step must be positive, not {steps.min()}")
        return steps

    def _penalised(
        self, kind: str, arguments: list[Any], numbers: list[Factor], constants: Any = None
    ) -> Symbol:
        self._trace.has_prox = True
        return self._recording.apply(kind, arguments, numbers, constants)
