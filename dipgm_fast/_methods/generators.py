"""Methods that users write as NumPy generators, over the compiled gradient, prox and mixing."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from dipgm_kernels.solvers import linear

from .._base import checks
from .._base.checks import Array
from .._engine.compiled.assembly import Assembly
from .._engine.compiled.operators import add_combination
from .._engine.compiled.round import Round
from .._engine.compiled.run import CompiledRun, expect_contraction
from .._engine.context import SolveContext
from .._engine.run import Run
from .._machine.schedule import Stretch

UserMethod = Callable[..., Any]
FORMS = (
    "a method of your own must be a function of `ops` under @dipgm_fast.method, "
    "or a generator of (agents, x) that yields x after each round"
)
# A generator shows no step, so it is taken to be this share of 1/L_F.
_ASSUMED_STEP = 0.1


class Agents:
    """What a generator method is given. Arrays have one row per agent, and every call is counted in
    the result.

    Attributes:
        lipschitz: The constants L_i, as a column.
        network: The Network.

    Examples:
        >>> def diffusion(agents, x):
        ...     while True:
        ...         yield (x := agents.mix(x - 0.01 * agents.gradient(x)))
    """

    def __init__(self, assembly: Assembly, context: SolveContext, x: Array) -> None:
        buffers = assembly.buffers
        schedule = assembly.schedule
        self.network = context.network
        self.lipschitz = context.lipschitz()[:, None]
        self._assembly = assembly
        self._context = context
        self._given = buffers.matrix()
        self._out = buffers.matrix()
        self._steps = np.ones(buffers.n_agents)
        assembly.gradients.add(self._given, self._out)
        self._gradient = schedule.take()
        assembly.exchanges.add(self._given, self._out)
        self._laplacian = schedule.take()
        self._prox_op = assembly.proxes.op(buffers.matrix(), self._steps, buffers.matrix(), x)
        assembly.proxes.add(self._prox_op)
        self._prox = schedule.take()
        # It gives the answer only once the method has called it.
        assembly.proxes.last = None

    def _apply(self, stretch: Stretch, name: str, value: Any, given: Array, out: Array) -> Array:
        _fill(self._assembly.buffers.own(given), name, value)
        self._assembly.execute(stretch, self._context)
        return self._assembly.buffers.own(out).copy()

    def gradient(self, x: Array) -> Array:
        """Return ∇f_i(x_i), with l2.

        Args:
            x: One vector for each agent.
        """
        return self._apply(self._gradient, "the argument of gradient", x, self._given, self._out)

    def prox(self, v: Array, step: float | Array) -> Array:
        """Return the prox of step_i·g_i at v_i.

        Args:
            v: One vector for each agent.
            step: One number, or one for each agent.
        """
        steps = checks.finite("step", step, (0, 1, 2))
        self._steps[:] = checks.spread(
            "step", steps.ravel() if steps.ndim else steps, len(self._steps), "agents"
        )
        if self._steps.min() <= 0:
            raise ValueError("step must be positive")
        self._assembly.proxes.last = self._prox_op
        return self._apply(
            self._prox, "the argument of prox", v, self._prox_op.v, self._prox_op.out
        )

    def laplacian(self, x: Array) -> Array:
        """Return (I − W)x, which takes one exchange.

        Args:
            x: One vector for each agent.
        """
        return self._apply(self._laplacian, "the argument of laplacian", x, self._given, self._out)

    def mix(self, x: Array) -> Array:
        """Return Wx, which takes one exchange.

        Args:
            x: One vector for each agent.
        """
        return x - self.laplacian(x)


def _fill(target: Array, name: str, value: Any) -> None:
    array = checks.floats(name, value)
    if array.shape != target.shape:
        raise ValueError(f"{name} must have shape {target.shape}, not {array.shape}")
    target[:] = array


def _start(method: UserMethod, context: SolveContext, agents: Agents, x: Array) -> Iterator[Any]:
    options = dict(context.options)
    if context.tau_of_round is not None:
        options["tau"] = context.tau_of_round
    elif context.tau is not None:
        options["tau"] = float(context.tau[0]) if np.ptp(context.tau) == 0 else context.tau[:, None]
    if context.beta is not None:
        options["beta"] = context.beta
    iterates = method(agents, x, **options)
    if not inspect.isgenerator(iterates):
        raise TypeError(FORMS)
    return iterates


def _add_measured_sum(assembly: Assembly, out: Array, terms: list[Array], is_x: bool) -> None:
    op = add_combination(assembly.schedule, out, terms)
    op.factors[0, : len(terms)] = op.factors[0, linear.UNIT] = 1.0
    op.is_measured = True
    op.is_iterate = is_x


def build(method: UserMethod, context: SolveContext) -> Run:
    assembly = Assembly(context)
    buffers = assembly.buffers
    x = buffers.matrix("x", context.start.x)
    iterates = _start(method, context, Agents(assembly, context, x), buffers.own(x).copy())
    worst = context.largest(context.levelled(context.lipschitz()))
    expect_contraction(context, _ASSUMED_STEP / worst)

    # The method's other state is hidden, so the stopping test asks that x rests and that neighbours
    # agree.
    yielded = buffers.matrix()
    summed_disagreement = buffers.matrix()
    assembly.exchanges.add_for_stopping(yielded, buffers.local)
    _add_measured_sum(assembly, x, [yielded], is_x=True)
    terms = [summed_disagreement, buffers.local]
    _add_measured_sum(assembly, summed_disagreement, terms, is_x=False)

    def next_round() -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            new = next(iterates, None)
        if new is None:
            raise ValueError(
                "a method of your own must yield x after each round, for as long as it is asked"
            )
        _fill(buffers.own(yielded), "the x that the method yields", new)

    run = CompiledRun(context, Round(assembly, context, x, None), prepare=next_round, singly=True)
    run.is_proven = False
    return run
