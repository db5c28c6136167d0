"""The runs of a comparison: one instance for each seed, and on it each method's search and run."""

import concurrent.futures
import dataclasses
import functools
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from dipgm_kernels.runtime.rounds import N_SPREADS

from .._base.checks import Array
from .._base.warnings import diverted
from .._communication.processes import Processes
from .._machine.threads import usable_threads
from .._methods import registry
from .._model.network import Network
from .._model.problem import Problem, data_of
from .._results.outcome import SOLVED, Outcome
from .._results.result import ALONG_TREE, Result
from .._solving.arguments import SolveArguments
from .._solving.solve import driver_for, solve_among
from .metrics import Aim, Gauge, Measure, measured, spent_by
from .report import History
from .tuning import Search, Trial

# A history is thinned to about twice so many rounds.
_KEPT_ROUNDS = 300
# While all gradients of a round take fewer nanoseconds than this, one run gains little by threads.
_SMALL_ROUND = 100_000


class Entry(NamedTuple):
    """One method of a comparison, with its own options."""

    label: str
    method: Any
    options: dict[str, Any]


class Link(NamedTuple):
    """The seconds that a message takes, and the bits a second."""

    latency: float
    bandwidth: float


def solve_quietly(problem: Problem, network: Network, method: Any, **keywords: Any) -> Result:
    return _run_quietly(
        problem, network, SolveArguments.from_keywords(keywords | {"method": method})
    )


def _run_quietly(problem: Problem, network: Network, arguments: SolveArguments) -> Result:
    """Solve without warnings, and let Ctrl-C end more than this run."""
    with diverted():
        result = solve_among(Processes(), data_of(problem), network, arguments)
    if result.interrupted:
        raise KeyboardInterrupt
    return result


def _history_at(result: Result, rounds: Array, link: Link | None) -> History:
    history = {name: column[rounds - 1] for name, column in result.history.items()}
    if link is not None:
        waiting = result.simulated_seconds(link.latency, math.inf)
        sending = result.simulated_seconds(0, link.bandwidth)
        share_of_hops = history["n_hops"] / max(result.n_hops or 0, 1)
        share_of_bits = history["bits_sent"] / max(result.bits_sent, 1)
        history["simulated_seconds"] = waiting * share_of_hops + sending * share_of_bits
    return history


def _thinned_history(result: Result, link: Link | None) -> History:
    """Return few enough rounds to keep for every seed, densest at the start for a log axis."""
    last = max(result.n_iter, 1)
    spaced = [spacing(1, last, _KEPT_ROUNDS) for spacing in (np.linspace, np.geomspace)]
    kept = np.unique(np.round(spaced).astype(np.intp))
    return _history_at(result, kept[kept <= len(result.history["round"])], link)


def _curves(result: Result, gauge: Gauge, link: Link | None) -> History:
    """Return the metrics, beside the costs in the rounds in which they were taken."""
    rounds = np.array(gauge.rounds, np.intp)
    is_kept = rounds > 0
    costs = _history_at(result, rounds[is_kept], link)
    curves = {name: costs[name] for name in costs if name not in ("residual", "relative_error")}
    return curves | {name: np.array(values)[is_kept] for name, values in gauge.values.items()}


def _consensus_history(result: Result, spreads: Array) -> History:
    """Return the samples that the rounds took, and the last round's. Routes on a tree take none."""
    samples = spreads[(spreads[:, 0] > 0) & (spreads[:, 0] < result.n_iter)]
    last = 0.0
    if result.route not in ALONG_TREE and (size := np.linalg.norm(result.x_agents)):
        last = float(np.linalg.norm(result.x_agents - result.x_agents.mean(axis=0)) / size)
    rounds, errors = np.vstack((samples, (result.n_iter, last)))[: result.n_iter].T
    return {"round": rounds.astype(np.int64), "consensus_error": errors}


class Timed(NamedTuple):
    """A run that is reported."""

    result: Result
    last_values: dict[str, float]
    history: History
    consensus: History
    curves: History


def _ended_by(gauge: Gauge, result: Result) -> dict[str, Any]:
    """Return a result's fields as they are for one who has set the goal and the budget."""
    fields: dict[str, Any] = {"seconds": result.seconds - gauge.seconds}
    if gauge.is_at_goal:
        return fields | {"converged": True, "status": Outcome.CONVERGED.value}
    if result.outcome is Outcome.STOPPED and gauge.is_spent:
        return fields | {"status": Outcome.OUT_OF_BUDGET.value}
    return fields


@dataclasses.dataclass
class Instance:
    """One seed's problem and network, with the arguments that all methods share on them."""

    problem: Problem
    network: Network
    shared: dict[str, Any]
    aim: Aim
    measures: dict[str, Measure]
    n_trials: int
    """Of each search for steps, or 0 for none."""
    is_abandoned: threading.Event = dataclasses.field(default_factory=threading.Event)

    def _arguments(
        self, entry: Entry, gauge: Gauge, beta_factor: float = 1.0, **more: Any
    ) -> SolveArguments:
        keywords = self.shared | entry.options | more | {"method": entry.method}
        is_watched = bool(gauge.values) or self.aim.budget < math.inf
        return dataclasses.replace(
            SolveArguments.from_keywords(keywords),
            beta_factor=beta_factor,
            observer=gauge if is_watched else None,
        )

    def _try(self, entry: Entry, **more: Any) -> Trial:
        """Run without making a result, which takes as long as a hundred small rounds."""
        aim = self.aim
        watches_goal = aim.tol > 0 and not aim.is_error
        gauge = Gauge(aim, {aim.goal: self.measures[aim.goal]} if watches_goal else {})
        arguments = self._arguments(entry, gauge, **more)
        with (
            diverted(),
            driver_for(Processes(), data_of(self.problem), self.network, arguments) as driver,
        ):
            outcome = driver.drive().outcome
            run = driver.run
            if aim.is_error:
                errors = driver.history.relative_errors()
                value = float(errors[-1]) if len(errors) else math.nan
            else:
                errors = np.zeros(0)
                value = measured(aim.goal, self.measures[aim.goal], run.x)
        if outcome is Outcome.INTERRUPTED or self.is_abandoned.is_set():
            raise KeyboardInterrupt
        converged = outcome in SOLVED or gauge.is_at_goal or 0 < aim.tol >= value
        is_whole = gauge.is_spent or outcome not in (Outcome.DIVERGED, Outcome.STOPPED)
        return Trial(converged, is_whole, value, spent_by(run), errors, run.tau, run.beta)

    def _search(self, entry: Entry, **more: Any) -> dict[str, Any]:
        if not self.n_trials:
            return {}
        run = functools.partial(self._try, entry, **more)
        method = registry.find(entry.method)
        # The options that a partial function has been given are the caller's too.
        given = getattr(entry.method, "keywords", {}).keys()
        ranges = {name: values for name, values in method.tunes.items() if name not in given}
        search = Search(run, entry.method, entry.options, self.aim, self.shared["max_iter"])
        return search.tune(entry.label, ranges, self.n_trials, method.is_own).arguments

    def searches(self, entries: list[Entry]) -> list[Callable[[], dict[str, Any]]]:
        """Return a function for each entry that returns its steps.

        Trials are never timed, so small ones run side by side. They all end before the first run
        that is timed. Users' own functions stay in this thread, as they may share anything.
        """
        searches: list[Any] = [functools.partial(self._search, entry) for entry in entries]
        n_threads = usable_threads(self.shared["n_threads"])
        is_small = data_of(self.problem).bound.smooth.costs.sum() < _SMALL_ROUND
        mixing = self.shared["conditions"].mixing
        calls_user = callable(self.aim.metrics.get(self.aim.goal)) or callable(mixing)
        if self.n_trials and is_small and n_threads > 1 and not calls_user:
            with concurrent.futures.ThreadPoolExecutor(n_threads) as pool:
                futures = {
                    place: pool.submit(self._search, entry, n_threads=1)
                    for place, entry in enumerate(entries)
                    if isinstance(entry.method, str)
                }
                try:
                    concurrent.futures.wait(futures.values())
                except BaseException:
                    self.is_abandoned.set()
                    raise
            for place, future in futures.items():
                searches[place] = future.result
        return searches

    def timed_run(self, entry: Entry, chosen: dict[str, Any], link: Link | None) -> Timed:
        # Two rounds first compile, load and assemble all that is needed, which is not to be timed.
        self._try(entry, **chosen, max_iter=2, n_threads=self.shared["n_threads"] or 2)
        gauge = Gauge(self.aim, self.measures)
        spreads = np.zeros((N_SPREADS, 2))
        arguments = dataclasses.replace(self._arguments(entry, gauge, **chosen), spreads=spreads)
        result = _run_quietly(self.problem, self.network, arguments)
        if self.measures:
            has_diverged = result.outcome is Outcome.DIVERGED
            gauge.record(result.n_iter, result.x_agents * (math.nan if has_diverged else 1))
        if arguments.observer is not None:
            result = dataclasses.replace(result, **_ended_by(gauge, result))
        return Timed(
            result=result,
            last_values={name: values[-1] for name, values in gauge.values.items()},
            history=_thinned_history(result, link),
            consensus=_consensus_history(result, spreads),
            curves=_curves(result, gauge, link) if self.measures else {},
        )
