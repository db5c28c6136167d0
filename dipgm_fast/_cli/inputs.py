"""From the command's options to a problem and a network."""

import argparse
import csv
import functools
import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base import checks
from .._base.checks import Array
from .._base.names import places_of, plain
from .._base.origin import UNKNOWN, NamedStream
from .._base.warnings import warn
from .._communication.processes import Processes
from .._data import alignment, arrays, categories, files
from .._data.dataset import Dataset, Reading
from .._data.loading import Files, survival_target
from .._data.partition import partition
from .._engine.inner import SCHEDULES, Inner, as_inner
from .._model.losses import Quadratic, row_loss_of
from .._model.network import Network
from .._model.problem import Problem, data_of
from . import console, terms

_DEFAULT_AGENTS = 10
_FILE_OPTIONS = (
    "target",
    "encoding",
    "delimiter",
    "decimal",
    "header",
    "missing",
    "offset",
    "sheet",
)


def reading(options: argparse.Namespace, **more: Any) -> Reading:
    given = {name: getattr(options, name) for name in _FILE_OPTIONS}
    return Reading(**given | more)


def _listed(given: list[str]) -> list[str]:
    """Return names from a repeated option, or separated by commas.

    Quotes keep a comma in a name.
    """
    return [name for text in given for name in next(csv.reader([text]))]


def agent_paths(options: argparse.Namespace) -> list[Any]:
    named = options.data[0] if len(options.data) == 1 else options.data
    return files.agents_with_rows(named, _reading_of_columns(options))


def _reading_of_columns(options: argparse.Namespace, **more: Any) -> Reading:
    return reading(
        options,
        target=survival_target(options.target, options.time, options.event, options.event_value),
        time=options.time,
        event_value=options.event_value,
        owner=options.by,
        columns=_listed(options.columns) or None,
        drop=_listed(options.drop),
        categorical=_listed(options.categorical),
        **more,
    )


def _references(given: list[str] | None, levels: categories.Levels) -> dict[str, str | None]:
    """--reference alone holds the first level of every category that no other names."""
    pairs = (text.partition("=") for text in _listed(list(filter(None, given or ()))))
    named = {column: level if has_level else None for column, has_level, level in pairs}
    return dict.fromkeys(levels if "" in (given or ()) else ()) | named


def parse_inner(spec: str | None) -> Inner:
    if spec is None or spec == "cv":
        return as_inner(spec)
    schedule = spec.removeprefix("cv:")
    solver = "cv" if spec.startswith("cv:") else "auto"
    try:
        return Inner(schedule if schedule in (*SCHEDULES, "auto") else float(schedule), solver)
    except ValueError:
        raise ValueError(
            f"--inner {spec}: expected {', '.join(SCHEDULES)} or a number, after cv: or alone"
        ) from None


def agent_label(value: Any) -> str:
    """Return the name of an agent, given its value in the column --by."""
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


class Inputs:
    """One file is read at once. Of files that each belong to an agent, only those asked for are."""

    def __init__(self, options: argparse.Namespace, of_ranks: list[Any] | None = None) -> None:
        self._options = options
        implies_cox = options.time and options.loss == "least-squares"
        self._loss = terms.parse_loss("cox" if implies_cox else options.loss)
        if row_loss_of(self._loss).has_times != (options.time is not None):
            raise ValueError("--loss cox goes together with --time COLUMN and --event COLUMN")
        self._files = of_ranks or agent_paths(options)
        self._origin = UNKNOWN
        self.source: dict[str, Any] = {}
        """What it takes to read another file as these were read."""
        self._whole: Dataset | None = None
        self._quadratics: list[Any] | None = None
        wanted = None if options.agents is None else checks.integer("--agents", options.agents, 1)
        if isinstance(self._loss, Quadratic):
            if of_ranks:
                raise ValueError("under --loss quadratic, every rank must name all the files")
            self._quadratics = [pair for file in self._files for pair in _quadratics(file)]
            self.n_agents = len(self._quadratics)
        elif of_ranks or len(options.data) > 1 or os.path.isdir(options.data[0]):
            self.n_agents = len(self._files)
        else:
            (self._whole,) = self._read(self._files, Processes(), None)
            self.n_agents = wanted or self._natural_count(self._whole)
            if self._has_strata and options.command in ("solve", "path"):
                wanted = self.n_agents = self._count_of_strata(self._whole, wanted)
        if wanted not in (None, self.n_agents):
            raise ValueError(
                f"--agents is {wanted}, but the files hold the data of {self.n_agents} agents"
            )

    @property
    def is_split(self) -> bool:
        """Whether the agents are pieces of one file, and no sites of their own."""
        return self._whole is not None and self._options.by is None

    @property
    def _has_strata(self) -> bool:
        return bool(self._options.site_intercepts or self._options.time)

    def _count_of_strata(self, data: Dataset, wanted: int | None) -> int:
        """Each agent has a baseline of its own, so only real sites may be agents."""
        options = self._options
        if not self.is_split:
            if (n_sites := len(self._split_rows(data, None, 0))) > self.n_agents:
                warn(f"the {n_sites} sites are merged into {self.n_agents} strata", UserWarning)
            return self.n_agents
        is_bound = options.network not in terms.TOPOLOGIES or getattr(options, "mpi", False)
        if self.n_agents > 1 and is_bound:
            raise ValueError(
                "each agent would be a stratum with its own baseline, but the rows of one file are"
                " split at random; name the column of their sites with --by"
            )
        if wanted != 1 and (wanted or options.site_intercepts):
            warn(
                "one file has no sites, so one agent fits the plain model, with one baseline for"
                " all rows; name the column of sites with --by",
                UserWarning,
            )
        return 1

    def _natural_count(self, data: Dataset) -> int:
        if self._options.network not in terms.TOPOLOGIES and os.path.isfile(self._options.network):
            return terms.network_from_file(self._options, None).n_agents
        if self._options.by:
            return len(self._split_rows(data, None, 0))
        return min(_DEFAULT_AGENTS, data.X.shape[0])

    def _reading(self) -> Reading:
        loss = row_loss_of(self._loss)
        return _reading_of_columns(
            self._options, has_labels=loss.classifies, least_target=loss.least_target
        )

    def _read(self, paths: Sequence[Any], processes: Processes, scratch: Any) -> Iterator[Dataset]:
        """Read the files, and return an iterator that gives each the columns of all in turn."""
        options = self._options
        own = processes.together(lambda: Files(paths, self._reading(), scratch))
        # Each rank's columns are checked against the first's, so that merging cannot fail.
        first = processes.combine(own.summary, lambda earlier, later: earlier)
        checked = processes.together(lambda: alignment.merged(first, own.summary))
        summary = processes.combine(
            checked, functools.partial(alignment.merged, checks_labels=False)
        )
        processes.together(lambda: alignment.merged(summary, own.summary))
        reference = _references(options.reference, summary.levels)
        columns = processes.together(
            lambda: alignment.Alignment(
                summary,
                options.n_features,
                options.zero_based,
                None,
                reference,
                _listed(options.interaction),
            )
        )
        if processes.rank == 0:
            columns.warn_of_doubts()
        self._origin = columns.origin(paths)
        self.source = columns.source | {"offset": options.offset, "spellings": own.spellings}
        for path, count in zip(paths, own.n_dropped, strict=True):
            console.say_dropped(path, count)
        return (own.aligned(place, columns) for place in range(len(paths)))

    def _split_rows(self, data: Dataset, n_agents: int | None, seed: int) -> list[Array]:
        options = self._options
        by: Any = data.owners
        if options.by is not None and by is None:
            if not options.by.isdigit():
                raise ValueError(
                    f"--by {options.by}: this file's columns have numbers, counted from 0, not"
                    " names"
                )
            if int(options.by) >= data.X.shape[1]:
                raise ValueError(
                    f"--by {options.by} is out of range for {data.X.shape[1]} features"
                )
            by = data.X[:, [int(options.by)]]
            by = (by.toarray() if sp.issparse(by) else by).ravel()
        numbers = np.arange(data.X.shape[0])[:, None]
        scheme = {"scheme": options.partition, "alpha": options.alpha, "by": by}
        return [rows[:, 0] for rows, _ in partition(numbers, data.y, n_agents, seed, **scheme)]

    def network(self, seed: int) -> Network:
        """Return the network, with its nodes in the agents' order if they are named after them."""
        network = terms.parse_network(self._options, self.n_agents, seed)
        nodes = [plain(str(name)) for name in network.names or ()]
        agents = list(map(plain, self.agent_names()))
        if nodes != agents and sorted(nodes) == sorted(agents) and len(set(nodes)) == len(nodes):
            return network.reordered(np.array(places_of(agents, nodes, "the network")))
        return network

    def agent_names(self) -> list[str]:
        """Return the files' names, or the values in the column --by, if there is one for each."""
        if self._whole is None:
            names = files.agent_names(self._files)
        elif self._whole.owners is None:
            names = []
        else:
            names = list(map(agent_label, np.unique(self._whole.owners).tolist()))
        return names if len(names) == self.n_agents else []

    def _datasets(
        self, seed: int, agents: Sequence[int], processes: Processes
    ) -> Iterable[Dataset]:
        if self._quadratics is not None:
            return [Dataset(*self._quadratics[agent]) for agent in agents]
        if (whole := self._whole) is None:
            paths = [self._files[agent] for agent in agents]
            return self._read(paths, processes, self._options.scratch)
        parts = self._split_rows(whole, self.n_agents, seed)
        names = self.agent_names()
        categories.warn_of_lookalikes({self._options.by: names})
        piece = f"a shard of {self._files[0]}" if self.n_agents > 1 else str(self._files[0])
        sites = tuple(f"site {names[agent]!r}" if names else piece for agent in agents)
        self._origin = self._origin._replace(sites=sites, is_split=self.is_split)
        return (whole.on_rows(parts[agent]) for agent in agents)

    def problem(self, seed: int, agents: Sequence[int], processes: Processes) -> Problem:
        options = self._options
        datasets = iter(self._datasets(seed, agents, processes))
        offsets: list[Any] = []

        def shards(first: Dataset) -> Iterator[tuple[Any, Any]]:
            for data in itertools.chain([first], datasets):
                offsets.append(data.offset)
                yield data.X, data.y

        def build() -> Problem:
            first = next(datasets)
            n_features = first.X.shape[1]
            names = first.names if len(first.names or ()) == n_features else None
            unpenalized = _listed(options.unpenalized)
            specs = options.penalty
            l2 = options.l2
            # A path would scale a ridge that is among the penalties.
            if unpenalized and l2 and options.command != "path":
                specs = [*specs, f"elastic-net:0,{l2}"]
                l2 = 0.0
            # However one file is split, a table describes the fit of its rows.
            is_pooled = self.is_split and getattr(options, "summary", False)
            return Problem(
                NamedStream(shards(first), self._origin),
                self._loss,
                terms.parse_penalties(specs, n_features, agents, self.n_agents, names),
                l2,
                unpenalized=[
                    int(one) if one.isdecimal() and not names else one for one in unpenalized
                ],
                intercept="agent" if options.site_intercepts else options.intercept,
                agent_weights="rows" if is_pooled else options.agent_weights,
                # Each offset is asked for just after its shard.
                offset=None if options.offset is None else (offsets.pop() for _ in agents),
                feature_names=names,
                scratch=options.scratch,
                min_rows=options.min_rows,
                smooth_penalty=terms.parse_smooth_penalty(options.smooth_penalty),
            )

        problem = processes.together(build)
        if options.time and not processes.largest(data_of(problem).bound.smooth.target.max())[0]:
            code = "" if options.event_value is None else f" coded {options.event_value!r}"
            raise ValueError(f"column {options.event!r} has no event{code}, so there is no hazard")
        self.source |= {"agents": self.agent_names(), "by": options.by}
        return problem


def _quadratics(path: Any) -> list[Any]:
    found = arrays.read(path)
    H = arrays.pick(path, found, "matrix", ("H",))
    q = arrays.pick(path, found, "vector", ("q",))
    if H.ndim == 3 and q.shape[:1] == H.shape[:1]:
        return list(zip(H, q, strict=True))
    if H.ndim != 2:
        raise ValueError(
            f"{path}: H and q must be one agent's, or stacked by agent, not of shapes {H.shape},"
            f" {q.shape}"
        )
    return [(H, q.ravel())]
