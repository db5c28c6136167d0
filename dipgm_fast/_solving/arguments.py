"""The arguments of a solve, and what they become once they are validated."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from .._base import checks
from .._base.checks import Array
from .._base.deferred import EqualRows
from .._communication.communicator import Communicator
from .._communication.processes import Processes
from .._data.archive import FilePath
from .._engine.context import AT_ZERO, SolveContext, Start, new_monitor
from .._engine.driver import DriverOptions, Observer
from .._engine.groundwork import Groundwork
from .._engine.inner import AUTOMATIC, Inner, as_inner
from .._engine.reporting import Progress
from .._machine.threads import usable_threads
from .._methods import registry
from .._methods.generators import UserMethod
from .._model.bound import BoundProblem
from .._model.conditions import PERFECT, Conditions, rates_of
from .._model.losses import Gamma, Poisson
from .._model.network import Network, graph_of
from .._model.problem import Problem, ProblemData
from .._results.outcome import Outcome
from .._results.result import ALONG_TREE, Result, carried_by
from .._smooth.caps import NO_CAP, first_caps
from .._smooth.terms import SmoothTerms

DEFAULT_MAX_ITER = 500_000
_INTERNAL = {"options", "groundwork", "beta_factor", "spreads", "observer"}


@dataclasses.dataclass(frozen=True, kw_only=True)
class SolveArguments:
    """What `solve` was given besides the problem and the network, with its defaults."""

    method: str | UserMethod = "auto"
    tau: float | Sequence[float] | Array | Callable[[int], float] | None = None
    beta: float | None = None
    inner: Inner | str | float | Callable[[int], float] | None = None
    tol: float = 1e-6
    max_iter: int | None = None
    x_ref: Any = None
    x0: Any = None
    n_threads: int | None = None
    callback: Callable[[Progress], Any] | None = None
    progress: bool = False
    history: bool | int = False
    callback_every: int = 1
    checkpoint: FilePath | None = None
    checkpoint_every: float = 60.0
    conditions: Conditions | None = None
    batch_size: int | None = None
    latency: float = 0.0
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    groundwork: Groundwork | None = None
    """What the solves of one path share. This and the rest are no arguments of `solve`."""
    beta_factor: float = 1.0
    """A factor on the method's default beta, for tuning."""
    spreads: Array | None = None
    """Where the rounds note their consensus error, for a comparison. See `Monitor.spreads`."""
    observer: Observer | None = None

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        """Those that `solve` does not name are the method's own options."""
        names = {field.name for field in dataclasses.fields(cls)} - _INTERNAL
        options = {name: value for name, value in keywords.items() if name not in names}
        return cls(**{name: keywords[name] for name in names & keywords.keys()}, options=options)


def check_pair(problem: Any, network: Any) -> None:
    checks.instance("problem", problem, Problem)
    checks.instance("network", network, Network)


def read_arguments(
    arguments: SolveArguments, problem: ProblemData, network: Network, processes: Processes
) -> tuple[registry.Method, SolveContext, DriverOptions]:
    """Validate the arguments for this process's agents, without sending anything."""
    method = registry.find(arguments.method)
    context = _read_context(arguments, problem, network, processes)
    if method is registry.METHODS["auto"] and (context.tau is not None or context.beta is not None):
        method = registry.METHODS["dipgm"]
    if arguments.checkpoint is not None and not method.has_checkpoints:
        raise ValueError(
            "checkpoint cannot hold the state of a generator; write the method under @method"
        )
    return method, context, _read_driver_options(arguments)


def _read_tau(given: Any, processes: Processes, network: Network) -> Array:
    if callable(given):
        given = checks.real("tau(1)", given(1), positive=True)
    tau = _own_rows("tau", checks.finite("tau", given, (0, 1)), processes, network)
    if tau.min() <= 0:
        raise ValueError(f"tau must be positive, not {tau.min()}")
    return tau


def _read_batch_size(given: Any, smooth: SmoothTerms) -> int:
    if not (smooth.loss.has_rows and smooth.has_own_columns) or smooth.loss.kink is not None:
        raise ValueError(f"the {smooth.loss.name} loss takes no batch_size")
    if smooth.has_strata:
        raise ValueError(
            "Cox's loss and agents' own intercepts need all rows, and take no batch_size"
        )
    return checks.integer("batch_size", given, 1)


def _read_context(
    arguments: SolveArguments, problem: ProblemData, network: Network, processes: Processes
) -> SolveContext:
    tau = None if arguments.tau is None else _read_tau(arguments.tau, processes, network)
    x_ref = None
    size = 0.0
    if arguments.x_ref is not None:
        x_ref = problem.bound.point("x_ref", arguments.x_ref)
        # With a reference of exactly 0 the error is absolute.
        size = math.sqrt(network.n_agents) * (math.sqrt(np.square(x_ref).sum()) or 1.0)
    smooth = problem.bound.smooth
    caps = first_caps(smooth)
    if tau is not None and isinstance(problem.loss, Poisson | Gamma):
        # The user's step asks for the published recursion, on the loss as it is.
        caps = np.full_like(caps, NO_CAP)
    batch_size = arguments.batch_size
    x0 = arguments.x0
    conditions = PERFECT if arguments.conditions is None else arguments.conditions
    if conditions is not PERFECT:
        checks.instance("conditions", conditions, Conditions)
        rates_of(conditions, network.n_agents)
    return SolveContext(
        conditions=conditions,
        batch_size=None if batch_size is None else _read_batch_size(batch_size, smooth),
        latency=checks.real("latency", arguments.latency),
        problem=problem.for_solvers(),
        network=network,
        communicator=Communicator(graph_of(network), conditions, processes),
        monitor=new_monitor(checks.real("tol", arguments.tol), size, arguments.spreads),
        n_threads=usable_threads(
            arguments.n_threads if processes.allows_threads else 1, processes.n_sharing_cores
        ),
        inner=AUTOMATIC if arguments.inner is None else as_inner(arguments.inner),
        caps=caps,
        start=AT_ZERO if x0 is None else _read_start(x0, problem.bound, network, processes),
        tau=tau,
        tau_of_round=arguments.tau if callable(arguments.tau) else None,
        beta=None if arguments.beta is None else checks.real("beta", arguments.beta, positive=True),
        beta_factor=arguments.beta_factor,
        x_ref=x_ref,
        options=arguments.options,
        groundwork=arguments.groundwork or Groundwork(),
    )


def _read_driver_options(arguments: SolveArguments) -> DriverOptions:
    if arguments.callback is not None and not callable(arguments.callback):
        raise TypeError(f"callback must be callable, not {type(arguments.callback).__name__}")
    max_iter = arguments.max_iter
    history = arguments.history
    return DriverOptions(
        max_iter=DEFAULT_MAX_ITER if max_iter is None else checks.integer("max_iter", max_iter, 0),
        forced_threads=arguments.n_threads is not None,
        history=int(history)
        if isinstance(history, bool)
        else checks.integer("history", history, 0),
        callback=arguments.callback,
        callback_every=checks.integer("callback_every", arguments.callback_every, 1),
        progress=bool(arguments.progress),
        checkpoint=arguments.checkpoint,
        checkpoint_every=checks.real("checkpoint_every", arguments.checkpoint_every),
        observer=arguments.observer,
    )


def _own_rows(name: str, values: Array, processes: Processes, network: Network) -> Array:
    """This process's part of a value for all agents, for each, or for each of its own."""
    n_own = processes.block.stop - processes.block.start
    if values.ndim == 0:
        return np.full(n_own, values)
    if len(values) not in (n_own, network.n_agents):
        raise ValueError(f"{name} has {len(values)} entries for {network.n_agents} agents")
    return values.copy() if len(values) == n_own else values[processes.block].copy()


def _read_points(x0: Any, problem: BoundProblem, network: Network, processes: Processes) -> Array:
    points = checks.finite("x0", x0, (1, 2))
    problem.point("x0", points if points.ndim == 1 or len(points) == 0 else points[0])
    return points if points.ndim == 1 else _own_rows("x0", points, processes, network)


def _read_start(x0: Any, problem: BoundProblem, network: Network, processes: Processes) -> Start:
    if not isinstance(x0, Result):
        return Start(_read_points(x0, problem, network, processes))
    if x0.outcome is Outcome.DIVERGED:
        raise ValueError("x0 is the result of a run that diverged")
    names = problem.smooth.names or []
    old_names = x0.feature_names or []
    if old_names != names and set(old_names) == set(names):
        raise ValueError(
            "x0 has the problem's features in another order; give the Problem x0's feature_names"
        )
    rows = vars(x0)["x_agents"]
    carried = carried_by(x0)
    # One row does for all, and is the same start whether or not the others have been made.
    if isinstance(rows, EqualRows):
        points = rows.row
    else:
        points = x0.x_agents[0] if x0.route in ALONG_TREE else x0.x_agents

    def read_dual() -> Array:
        return _own_rows("x0's dual", checks.finite("x0's dual", x0.dual, (2,)), processes, network)

    points = _read_points(points, problem, network, processes)
    return Start(
        x=points,
        inner_state=carried.inner_state,
        hints=dict(carried.hints),
        read_dual=read_dual,
        states=carried.states,
    )
