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
from .._model.network import Network
from .._model.problem import Problem, data_of
from .._results.outcome import Outcome
from .._results.result import ALONG_TREE, Result
from .._solving.arguments import SolveArguments
from .._solving.solve import driver_for, solve_among
from .report import History
from .tuning import Trial, search_steps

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


def thinned_history(result: Result, link: Link | None) -> History:
    """Return few enough rounds to keep for every seed, densest at the start for a log axis."""
    last = max(result.n_iter, 1)
    spaced = [spacing(1, last, _KEPT_ROUNDS) for spacing in (np.linspace, np.geomspace)]
    kept = np.unique(np.round(spaced).astype(np.intp)) - 1
    kept = kept[kept < len(result.history["round"])]
    history = {name: column[kept] for name, column in result.history.items()}
    if link is not None:
        waiting = result.simulated_seconds(link.latency, math.inf)
        sending = result.simulated_seconds(0, link.bandwidth)
        share_of_hops = history["n_hops"] / max(result.n_hops or 0, 1)
        share_of_bits = history["bits_sent"] / max(result.bits_sent, 1)
        history["simulated_seconds"] = waiting * share_of_hops + sending * share_of_bits
    return history


def _consensus_history(result: Result, spreads: Array) -> History:
    """Return the samples that the rounds took, and the last round's. Routes on a tree take none."""
    samples = spreads[(spreads[:, 0] > 0) & (spreads[:, 0] < result.n_iter)]
    last = 0.0
    if result.route not in ALONG_TREE and (size := np.linalg.norm(result.x_agents)):
        last = float(np.linalg.norm(result.x_agents - result.x_agents.mean(axis=0)) / size)
    rounds, errors = np.vstack((samples, (result.n_iter, last)))[: result.n_iter].T
    return {"round": rounds.astype(np.int64), "consensus_error": errors}


@dataclasses.dataclass
class Instance:
    """One seed's problem and network, with the arguments that all methods share on them."""

    problem: Problem
    network: Network
    shared: dict[str, Any]
    budget: int
    """The trial runs of each search, or 0 for none."""
    is_abandoned: threading.Event = dataclasses.field(default_factory=threading.Event)

    def _arguments(self, entry: Entry, beta_factor: float = 1.0, **more: Any) -> SolveArguments:
        arguments = SolveArguments.from_keywords(
            self.shared | entry.options | more | {"method": entry.method}
        )
        return (
            arguments
            if beta_factor == 1
            else dataclasses.replace(arguments, beta_factor=beta_factor)
        )

    def _try(self, entry: Entry, **more: Any) -> Trial:
        """Run without making a result, which takes as long as a hundred small rounds."""
        arguments = self._arguments(entry, **more)
        with (
            diverted(),
            driver_for(Processes(), data_of(self.problem), self.network, arguments) as driver,
        ):
            outcome = driver.drive().outcome
        if outcome is Outcome.INTERRUPTED or self.is_abandoned.is_set():
            raise KeyboardInterrupt
        errors = driver.history.relative_errors()
        return Trial(outcome is Outcome.CONVERGED, errors, driver.run.tau, driver.run.beta)

    def _search(self, entry: Entry, **more: Any) -> dict[str, Any]:
        if not self.budget:
            return {}
        run = functools.partial(self._try, entry, **more)
        return search_steps(run, *entry, self.budget, self.shared["max_iter"])

    def searches(self, entries: list[Entry]) -> list[Callable[[], dict[str, Any]]]:
        """Return a function for each entry that returns its steps.

        Trials are never timed, so small ones run side by side. They all end before the first run
        that is timed. Users' own methods stay in this thread, as they may share anything.
        """
        searches: list[Any] = [functools.partial(self._search, entry) for entry in entries]
        n_threads = usable_threads(self.shared["n_threads"])
        is_small = data_of(self.problem).bound.smooth.costs.sum() < _SMALL_ROUND
        if self.budget and is_small and n_threads > 1:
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

    def timed_run(self, entry: Entry, steps: dict[str, Any]) -> tuple[Result, History]:
        """Return the entry's result, and the history of its consensus error."""
        # Two rounds first compile, load and assemble all that is needed, which is not to be timed.
        self._try(entry, **steps, max_iter=2, n_threads=self.shared["n_threads"] or 2)
        spreads = np.zeros((N_SPREADS, 2))
        arguments = dataclasses.replace(self._arguments(entry, **steps), spreads=spreads)
        result = _run_quietly(self.problem, self.network, arguments)
        return result, _consensus_history(result, spreads)
