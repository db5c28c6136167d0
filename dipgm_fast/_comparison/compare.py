"""compare(): several methods on one problem, against its centralized optimum."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .._base import checks
from .._base.checks import Array
from .._base.warnings import diverted, warn
from .._communication.processes import Processes, require_same_agents
from .._methods import registry
from .._model.conditions import Conditions
from .._model.network import Network
from .._model.problem import Problem, parts_of
from .._results.formats import printable
from .._results.result import Result
from .._solving.call import Call, check_pair, read_call
from .._solving.solve import solve
from .reference import verified_optimum
from .report import Comparison, History
from .tuning import search_steps

DEFAULT_METHODS = ("auto", "dipgm", "nids", "pg-extra")
_TRACE_POINTS = 300


def _entries(methods: Any) -> dict[str, tuple[Any, dict[str, Any]]]:
    """Each label's method and options."""
    methods = [methods] if isinstance(methods, str) or callable(methods) else methods
    entries: dict[str, tuple[Any, dict[str, Any]]] = {}
    for label, entry in (
        methods.items() if isinstance(methods, Mapping) else ((None, entry) for entry in methods)
    ):
        method, options = entry if isinstance(entry, tuple | list) else (entry, {})
        name = registry.find(method).name
        label = name if label is None else str(label)
        entries[f"{label} ({len(entries) + 1})" if label in entries else label] = (
            method,
            dict(options),
        )
    if not entries:
        raise ValueError("methods is empty")
    return entries


def _instance(problem: Any, network: Any, seed: int) -> tuple[Problem, Network]:
    own_problem, own_network = (
        part(seed) if callable(part) else part for part in (problem, network)
    )
    check_pair(own_problem, own_network)
    require_same_agents(own_problem.n_agents, own_network)
    if seed and own_problem is problem and own_network is network:
        own_network = network.reordered(np.random.default_rng(seed).permutation(network.n_agents))
    return own_problem, own_network


def solve_quietly(*arguments: Any, **options: Any) -> Result:
    with diverted():
        result = solve(*arguments, **options)
    if result.interrupted:
        raise KeyboardInterrupt
    return result


def _row(label: str, seed: int, result: Result | None, status: str) -> dict[str, Any]:
    def measure(name: str) -> Any:
        return getattr(result, name, None)

    return {
        "method": label,
        "seed": seed,
        "converged": bool(measure("converged")),
        "n_rounds": measure("n_iter"),
        "n_hops": measure("n_hops"),
        **{
            name: measure(name)
            for name in ("n_exchanges", "numbers_sent", "bits_sent", "rows_touched")
        },
        **{name: measure(name) for name in ("n_gradients", "n_inner", "seconds")},
        "relative_error": (
            float(result.history["relative_error"][-1]) if result and result.n_iter else None
        ),
        "max_tau": None if result is None or result.tau is None else float(result.tau.max()),
        "beta": measure("beta"),
        "status": status,
    }


def _thinned(result: Result, link: tuple[float, float] | None) -> History:
    """Few enough rounds to keep for every seed, close together at the start for a
    logarithmic axis.
    """
    spaced = [
        spacing(1, max(result.n_iter, 1), _TRACE_POINTS) for spacing in (np.linspace, np.geomspace)
    ]
    kept = np.unique(np.round(spaced).astype(np.intp))[: len(result.history["round"])] - 1
    history = {name: column[kept[kept < len(column)]] for name, column in result.history.items()}
    if link is not None:
        waiting, sending = (
            result.simulated_seconds(link[0], math.inf),
            result.simulated_seconds(0, link[1]),
        )
        shares = (
            history["n_hops"] / max(result.n_hops or 0, 1),
            history["bits_sent"] / max(result.bits_sent, 1),
        )
        history["simulated_seconds"] = waiting * shares[0] + sending * shares[1]
    return history


class _Study:
    """The runs so far, and the instance that the next is on."""

    def __init__(
        self, given: dict[str, Any], max_iter: int, budget: int, link: tuple[float, float] | None
    ) -> None:
        self._given, self._max_iter, self._budget, self._link = given, max_iter, budget, link
        self.rows: list[dict[str, Any]] = []
        self._results: dict[str, Result] = {}
        self._histories: dict[str, list[History]] = {}
        self._traces: dict[str, list[History]] = {}
        self._first: tuple[Array, Network] | None = None
        self._optimality: dict[str, float] = {}

    def pose(
        self, problem: Any, network: Any, seed: int, x_ref: Any, conditions: Conditions | None
    ) -> None:
        self._seed, self._pair, given = seed, _instance(problem, network, seed), self._given
        if x_ref is not None:
            given["x_ref"] = parts_of(self._pair[0]).bound.point("x_ref", x_ref)
        elif callable(problem) or self._first is None:
            given["x_ref"], found = verified_optimum(self._pair[0])
            self._optimality = self._optimality or found
        self._first, conditions = (
            self._first or (given["x_ref"], self._pair[1]),
            conditions or Conditions(),
        )
        checks.instance("conditions", conditions, Conditions)
        if conditions.graphs is not None and not callable(network):
            # The graphs name the network's own agents.
            self._pair = self._pair[0], network
        given["conditions"] = dataclasses.replace(conditions, seed=conditions.seed + seed)
        # Faults in the shared arguments are the caller's, not a method's.
        read_call(Call(**given), parts_of(self._pair[0]), self._pair[1], _placed(*self._pair))

    def run(self, label: str, method: Any, options: dict[str, Any]) -> None:
        run = functools.partial(
            solve_quietly,
            *self._pair,
            method,
            **self._given | {"max_iter": self._max_iter} | options,
        )
        result: Result | None = None
        try:
            # A first short run compiles, loads and sets up, none of which is to be timed.
            run(max_iter=2, n_threads=self._given["n_threads"] or 2)
            steps = (
                search_steps(run, label, method, options, self._budget, self._max_iter)
                if self._budget
                else {}
            )
            result = run(**steps)
            status, trace = (
                result.status,
                run(**steps, history=1 + result.n_iter // _TRACE_POINTS).history,
            )
        except (ValueError, TypeError) as error:
            result, status = None, f"refused: {error}"
        except (
            Exception
        ) as error:  # A fault in a user's own method must not cost the other methods' results.
            result, status = None, f"failed: {error!r}"
        row = _row(label, self._seed, result, status)
        if self._link is not None:
            row["simulated_seconds"] = result and result.simulated_seconds(*self._link)
        if result is not None:
            self._results.setdefault(label, result)
            self._histories.setdefault(label, []).append(_thinned(result, self._link))
            self._traces.setdefault(label, []).append(trace)
        self.rows.append(row)

    def report(self, interrupted: bool) -> Comparison:
        assert self._first is not None
        return Comparison(
            self.rows,
            self._results,
            *self._first,
            self._traces,
            self._optimality,
            self._histories,
            interrupted,
        )


def _placed(problem: Problem, network: Network) -> Processes:
    (processes := Processes()).place(network, problem.n_agents)
    return processes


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
) -> Comparison:
    """Run each method until its relative error is `tol`. A run that diverges or is refused becomes
    a labelled row.

    Args:
        problem, network: Either may be a function of the seed. If neither is, each seed but 0
            shuffles the agents' places in the network.
        methods: A list, or a dict by label, of methods as `solve` takes them or of (method,
            options) pairs.
        seeds: How many, or which.
        tune: True, or a number of trial runs (12 for True), searches each method's steps for each
            seed.
        x_ref: The optimum, if it is known.
        conditions, batch_size: As in `solve`, for every method. Each seed is added to the
            conditions' own.
        latency, bandwidth: A link's seconds, and bits a second. Either adds a simulated time.
        progress: Show a bar on standard error. By default only on a terminal.

    Ctrl-C returns the runs that have finished, with a warning.

    Examples:
        >>> dg.compare(problem, network, ["dipgm", "nids"], seeds=3).plot("rounds.pdf", "rounds")
    """
    entries = _entries(methods)
    chosen = seeds if isinstance(seeds, Iterable) else range(checks.integer("seeds", seeds, 1))
    seed_list = [checks.integer("each seed", seed, 0) for seed in chosen]
    if not seed_list:
        raise ValueError("seeds is empty")
    budget = 12 * tune if isinstance(tune, bool) else checks.integer("tune", tune, 0)
    max_iter = checks.integer("max_iter", max_iter, 1)
    link = (
        None
        if latency is None and bandwidth is None
        else (latency or 0.0, math.inf if bandwidth is None else bandwidth)
    )
    given = {"tol": tol, "inner": inner, "n_threads": n_threads, "batch_size": batch_size}
    study = _Study(given, max_iter, budget, link)
    from tqdm import tqdm

    hidden = None if progress is None else not progress
    with tqdm(
        total=len(seed_list) * len(entries),
        unit="run",
        disable=hidden,
        leave=False,
        delay=0 if progress else 1,
    ) as bar:
        try:
            for seed in seed_list:
                study.pose(problem, network, seed, x_ref, conditions)
                for label, (method, options) in entries.items():
                    bar.set_postfix_str(f"{printable(label)}, seed {seed}", refresh=False)
                    study.run(label, method, options)
                    bar.update()
        except KeyboardInterrupt:
            if not study.rows:
                raise
            warn(
                f"the comparison was interrupted after {len(study.rows)} of"
                f" {len(seed_list) * len(entries)} runs",
                UserWarning,
            )
            return study.report(interrupted=True)
    return study.report(interrupted=False)
