"""compare(): several methods on one problem, against its optimum or by other metrics."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .._base import checks
from .._base.checks import Array
from .._base.warnings import warn
from .._communication.processes import Processes, require_same_agents
from .._methods import registry
from .._model.conditions import Conditions
from .._model.network import Network
from .._model.problem import Problem, data_of
from .._results.formats import Latex, printable
from .._results.result import Result
from .._solving.arguments import SolveArguments, check_pair, read_arguments
from .metrics import Aim, measured, measures_for, read_aim
from .reference import verified_optimum
from .report import Comparison, History
from .runs import Entry, Instance, Link
from .tables import COUNTS

DEFAULT_METHODS = ("auto", "dipgm", "nids", "pg-extra")
# So many trials find both steps to within about a third.
_DEFAULT_TRIALS = 12


def _entries(methods: Any) -> list[Entry]:
    if isinstance(methods, str) or callable(methods):
        methods = [methods]
    labelled = methods.items() if isinstance(methods, Mapping) else ((None, one) for one in methods)
    entries: list[Entry] = []
    for given_label, entry in labelled:
        method, options = entry if isinstance(entry, tuple | list) else (entry, {})
        name = registry.find(method).name
        label = name if given_label is None else given_label
        label = label if isinstance(label, Latex) else str(label)
        if any(label == earlier.label for earlier in entries):
            label += f" ({len(entries) + 1})"
        entries.append(Entry(label, method, dict(options)))
    if not entries:
        raise ValueError("methods is empty")
    return entries


def _row(label: str, seed: int, result: Result | None, status: str) -> dict[str, Any]:
    """Return a run's line of the table. A run that gave no result has None for its figures."""
    error = None
    if result is not None and result.n_iter > 0 and "relative_error" in result.history:
        error = float(result.history["relative_error"][-1])
    tau = getattr(result, "tau", None)
    return {
        "method": label,
        "seed": seed,
        "converged": result is not None and result.converged,
        "n_rounds": getattr(result, "n_iter", None),
        **{name: getattr(result, name, None) for name in COUNTS if name != "n_rounds"},
        "relative_error": error,
        "max_tau": None if tau is None else float(tau.max()),
        "beta": getattr(result, "beta", None),
        "status": status,
    }


def _tuned(result: Result, chosen: dict[str, Any]) -> dict[str, Any]:
    """Return the steps of a tuned run, with the longest for one that varies, and its options."""
    tau = chosen.get("tau", result.tau)
    steps = {"tau": tau(1) if callable(tau) else tau, "beta": chosen.get("beta", result.beta)}
    options = {name: chosen[name] for name in chosen if name not in (*steps, "beta_factor")}
    plain = {
        name: value if isinstance(value, int | float | str) else repr(value)
        for name, value in options.items()
    }
    return {name: float(np.max(step)) for name, step in steps.items() if step is not None} | plain


@dataclasses.dataclass
class _Instances:
    """Makes each seed's instance. The problem or the network may be a function of the seed."""

    problem: Any
    network: Any
    x_ref: Any
    conditions: Conditions
    shared: dict[str, Any]
    aim: Aim
    n_trials: int
    optimum: Array | None = None
    """That of the last instance."""
    optimality: dict[str, float] = dataclasses.field(default_factory=dict)
    """The check of the first optimum, if it was found here."""

    def _pair(self, seed: int) -> tuple[Problem, Network]:
        problem = self.problem(seed) if callable(self.problem) else self.problem
        network = self.network(seed) if callable(self.network) else self.network
        check_pair(problem, network)
        require_same_agents(problem.n_agents, network)
        # Changing graphs name the network's own agents, which must then keep their places.
        is_fixed = problem is self.problem and network is self.network
        if seed and is_fixed and self.conditions.graphs is None and self.conditions.mixing is None:
            network = network.reordered(np.random.default_rng(seed).permutation(network.n_agents))
        return problem, network

    def make(self, seed: int) -> Instance:
        problem, network = self._pair(seed)
        if self.x_ref is not None:
            self.optimum = data_of(problem).bound.point("x_ref", self.x_ref)
        elif self.aim.needs_reference and (callable(self.problem) or self.optimum is None):
            self.optimum, found = verified_optimum(problem)
            self.optimality = self.optimality or found
        conditions = dataclasses.replace(self.conditions, seed=self.conditions.seed + seed)
        shared: dict[str, Any] = self.shared | {"x_ref": self.optimum, "conditions": conditions}
        # Faults in the shared arguments and in the metrics are the caller's, not a method's.
        processes = Processes()
        processes.place(network, problem.n_agents)
        read_arguments(SolveArguments(**shared), data_of(problem), network, processes)
        measures = measures_for(self.aim, problem, self.optimum)
        for name, measure in measures.items():
            measured(name, measure, np.zeros((problem.n_agents, data_of(problem).bound.smooth.n)))
        return Instance(problem, network, shared, self.aim, measures, self.n_trials)


class _Findings:
    """The runs so far."""

    def __init__(self, aim: Aim, link: Link | None) -> None:
        self._aim = aim
        self.rows: list[dict[str, Any]] = []
        self._link = link
        self._results: dict[str, Result] = {}
        self._histories: dict[str, list[History]] = {}
        self._consensus: dict[str, list[History]] = {}
        self._curves: dict[str, list[History]] = {}
        self._first: tuple[Array | None, Network] | None = None

    def add(self, instance: Instance, seed: int, entry: Entry, search: Callable[[], Any]) -> None:
        self._first = self._first or (instance.shared["x_ref"], instance.network)
        timed = None
        try:
            chosen = search()
            timed = instance.timed_run(entry, chosen, self._link)
            status = timed.result.status
        except (ValueError, TypeError) as error:
            status = f"refused: {error}"
        except Exception as error:
            # A fault in a user's own method must not cost the other methods' results.
            status = f"failed: {error!r}"
        result = None if timed is None else timed.result
        row = _row(entry.label, seed, result, status)
        if self._link is not None:
            row["simulated_seconds"] = result and result.simulated_seconds(*self._link)
        row |= dict.fromkeys(self._aim.metrics) if timed is None else timed.last_values
        if instance.n_trials:
            row["tuned"] = result and _tuned(result, chosen)
        if timed is not None:
            self._results.setdefault(entry.label, timed.result)
            self._histories.setdefault(entry.label, []).append(timed.history)
            self._consensus.setdefault(entry.label, []).append(timed.consensus)
            if timed.curves:
                self._curves.setdefault(entry.label, []).append(timed.curves)
        self.rows.append(row)

    def report(self, optimality: dict[str, float], interrupted: bool) -> Comparison:
        assert self._first is not None
        return Comparison(
            self.rows,
            self._results,
            *self._first,
            self._consensus,
            optimality,
            self._histories,
            interrupted,
            metrics=tuple(self._aim.metrics),
            goal=self._aim.goal,
            cost=self._aim.cost,
            curves=self._curves,
        )


def _run_all(
    instances: _Instances,
    seeds: list[int],
    entries: list[Entry],
    link: Link | None,
    progress: bool | None,
) -> Comparison:
    from tqdm import tqdm

    findings = _Findings(instances.aim, link)
    total = len(seeds) * len(entries)
    is_hidden = None if progress is None else not progress
    delay = 0 if progress else 1
    with tqdm(total=total, unit="run", disable=is_hidden, leave=False, delay=delay) as bar:
        try:
            for seed in seeds:
                instance = instances.make(seed)
                for entry, search in zip(entries, instance.searches(entries), strict=True):
                    bar.set_postfix_str(f"{printable(entry.label)}, seed {seed}", refresh=False)
                    findings.add(instance, seed, entry, search)
                    bar.update()
        except KeyboardInterrupt:
            if not findings.rows:
                raise
            message = f"the comparison was interrupted after {len(findings.rows)} of {total} runs"
            warn(message, UserWarning)
            return findings.report(instances.optimality, interrupted=True)
    return findings.report(instances.optimality, interrupted=False)


def compare(
    problem: Problem | Callable[[int], Problem],
    network: Network | Callable[[int], Network],
    methods: Any = DEFAULT_METHODS,
    *,
    seeds: int | Iterable[int] = 1,
    tol: float = 1e-5,
    max_iter: int = 20_000,
    tune: bool | int = False,
    x_ref: Any = None,
    inner: Any = None,
    n_threads: int | None = None,
    conditions: Conditions | None = None,
    batch_size: int | None = None,
    latency: float | None = None,
    bandwidth: float | None = None,
    progress: bool | None = None,
    metrics: Any = None,
    goal: Any = None,
    cost: str | None = None,
    budget: float | None = None,
    x0: Any = None,
) -> Comparison:
    """Run each method until its goal is `tol`. A run that diverges or is refused is a labelled row.

    Args:
        problem, network: Either may be a function of the seed. If neither is, each seed but 0
            shuffles the agents' places in the network.
        methods: A list, or a dict by label, of methods as `solve` takes them or of (method,
            options) pairs.
        seeds: How many, or which.
        tol: The value of the goal at which a run has converged. With 0, all runs take `max_iter`
            rounds, or their budget.
        max_iter: The most rounds of one run.
        inner, n_threads, x0: As in `solve`, for every method.
        tune: True, or a number of trial runs (12 for True), searches each method's steps for each
            seed. It then tries each option that the method declares and the caller has not set.
        x_ref: The optimum, if it is known.
        conditions, batch_size: As in `solve`, for every method. Each seed is added to the
            conditions' own.
        latency, bandwidth: A link's seconds, and bits a second. Either adds a simulated time.
            The latency is also passed on to `solve`.
        progress: Show a bar on standard error. By default only on a terminal.
        metrics: What to record along each run: "error", "gap", "objective", "gradient",
            "consensus", or functions of `x_agents`. It is a list, or a dict by name. The optimum is
            found only for "error", which is the default, and "gap".
        goal: The metric that `tol` applies to, and whose last value tuning lowers if that is not
            reached. By default it is "error" or, if that is not recorded, the first metric.
        cost: What tuning lowers, and the unit of the budget: "rounds", "hops", "bits" or "rows". By
            default it lowers the rounds, and takes no option that raises the hops or the rows.
        budget: A run ends once it has spent so much.

    Ctrl-C returns the runs that have finished, with a warning.

    Examples:
        >>> dg.compare(problem, network, ["dipgm", "nids"], seeds=3).plot("rounds.pdf", "rounds")
    """
    entries = _entries(methods)
    chosen = seeds if isinstance(seeds, Iterable) else range(checks.integer("seeds", seeds, 1))
    seed_list = [checks.integer("each seed", seed, 0) for seed in chosen]
    if not seed_list:
        raise ValueError("seeds is empty")
    aim = read_aim(metrics, goal, tol, cost, budget)
    n_trials = _DEFAULT_TRIALS * tune if isinstance(tune, bool) else checks.integer("tune", tune, 0)
    link = None
    if latency is not None or bandwidth is not None:
        link = Link(latency or 0.0, math.inf if bandwidth is None else bandwidth)
    conditions = Conditions() if conditions is None else conditions
    checks.instance("conditions", conditions, Conditions)
    shared = {
        "tol": tol if aim.is_error else 0,
        "x0": x0,
        "max_iter": checks.integer("max_iter", max_iter, 1),
        "inner": inner,
        "n_threads": n_threads,
        "batch_size": batch_size,
        "latency": latency or 0.0,
    }
    instances = _Instances(problem, network, x_ref, conditions, shared, aim, n_trials)
    return _run_all(instances, seed_list, entries, link, progress)
