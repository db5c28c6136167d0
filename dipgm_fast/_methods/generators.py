"""Methods that users write as NumPy generators, over the compiled gradient, prox and mixing."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._base import checks
from .._base.checks import Array
from .._engine.compiled.assembly import Assembly
from .._engine.compiled.run import CompiledRun
from .._engine.run import Run
from .._engine.setting import Setting
from .._machine.schedule import Stretch
from .._tracing.recording import Recording
from .._tracing.symbols import Symbol, Value

UserMethod = Callable[..., Any]
FORMS = (
    "a method of your own must be a function of `ops` under @dipgm_fast.method, "
    "or a generator of (agents, x) that yields x after each round"
)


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

    def __init__(self, assembly: Assembly, x: Array) -> None:
        buffers, schedule, operators = assembly.buffers, assembly.schedule, assembly.operators
        self._assembly, self.network = assembly, assembly.setting.network
        self.lipschitz = assembly.setting.lipschitz()[:, None]
        self._given, self._out, self._steps = (
            buffers.matrix(),
            buffers.matrix(),
            np.ones(buffers.n_agents),
        )
        operators.add_gradient(self._given, self._out)
        self._gradient = schedule.take()
        assembly.exchanges.add(self._given, self._out)
        self._laplacian = schedule.take()
        self._prox_op = operators.prox_op(buffers.matrix(), self._steps, buffers.matrix(), x)
        operators.add_prox(self._prox_op)
        self._prox, operators.last_prox = schedule.take(), None

    def _apply(self, stretch: Stretch, name: str, value: Any, given: Array, out: Array) -> Array:
        _fill(self._assembly.buffers.own(given), name, value)
        self._assembly.execute(stretch)
        return self._assembly.buffers.own(out).copy()

    def gradient(self, x: Array) -> Array:
        """∇f_i(x_i), l2 included."""
        return self._apply(self._gradient, "the argument of gradient", x, self._given, self._out)

    def prox(self, v: Array, step: float | Array) -> Array:
        """prox of step_i·g_i at v_i, for one step or one per agent."""
        steps = checks.finite("step", step, (0, 1, 2))
        self._steps[:] = checks.spread(
            "step", steps.ravel() if steps.ndim else steps, len(self._steps), "agents"
        )
        if self._steps.min() <= 0:
            raise ValueError("step must be positive")
        self._assembly.operators.last_prox = self._prox_op
        return self._apply(
            self._prox, "the argument of prox", v, self._prox_op.v, self._prox_op.out
        )

    def laplacian(self, x: Array) -> Array:
        """(I − W)x: one exchange."""
        return self._apply(self._laplacian, "the argument of laplacian", x, self._given, self._out)

    def mix(self, x: Array) -> Array:
        """Wx: one exchange."""
        return x - self.laplacian(x)


def _fill(target: Array, name: str, value: Any) -> None:
    array = checks.floats(name, value)
    if array.shape != target.shape:
        raise ValueError(f"{name} must have shape {target.shape}, not {array.shape}")
    target[:] = array


def _start(method: UserMethod, setting: Setting, agents: Agents, x: Array) -> Iterator[Any]:
    options = dict(setting.options)
    if setting.tau is not None:
        options["tau"] = float(setting.tau[0]) if np.ptp(setting.tau) == 0 else setting.tau[:, None]
    if setting.beta is not None:
        options["beta"] = setting.beta
    iterates = method(agents, x, **options)
    if not inspect.isgenerator(iterates):
        raise TypeError(FORMS)
    return iterates


def build(method: UserMethod, setting: Setting) -> Run:
    assembly = Assembly(setting)
    recording, buffers = Recording(assembly), assembly.buffers
    x = recording.state("x", 1.0, setting.start.x)
    iterates = _start(method, setting, Agents(assembly, x.matrix), buffers.own(x.matrix).copy())
    assembly.expect_contraction(0.1 / setting.largest(setting.levelled(setting.lipschitz())))

    # The method's other state is hidden, so the stopping test asks that x rests and that neighbours
    # agree.
    yielded, agreed, pull = (
        recording.state("yielded", None),
        recording.state("agreed", 1.0),
        buffers.matrix(),
    )
    assembly.exchanges.add_for_stopping(yielded.matrix, pull)
    x[:] = yielded
    agreed += Symbol(recording, {Value(pull, reusable=False): 1.0})
    recording.emit(measured=True)

    def next_round() -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            new = next(iterates, None)
        if new is None:
            raise ValueError(
                "a method of your own must yield x after each round, for as long as it is asked"
            )
        _fill(buffers.own(yielded.matrix), "the x that the method yields", new)

    run = CompiledRun(assembly, x.matrix, None, prepare=next_round, singly=True)
    run.is_proven = False
    return run
