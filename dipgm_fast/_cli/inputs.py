"""From the command's options to a problem and a network."""

import argparse
import csv
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base import checks
from .._base.names import places_of, plain
from .._communication.processes import Processes
from .._data import arrays, loading
from .._data.dataset import Dataset, Reading
from .._data.graphs import load_network
from .._data.partition import partition
from .._engine.inner import SCHEDULES, Inner, as_inner
from .._model.losses import Quadratic
from .._model.network import Network
from .._model.problem import Problem
from . import console, terms

_DEFAULT_AGENTS = 10


def reading(options: argparse.Namespace, **more: Any) -> Reading:
    given = {
        name: getattr(options, name)
        for name in (
            "target",
            "encoding",
            "delimiter",
            "decimal",
            "header",
            "missing",
            "offset",
            "sheet",
        )
    }
    return Reading(**given | more)


def _listed(given: list[str]) -> list[str]:
    """Names from a repeated option, or separated by commas. Quotes keep a comma within a name."""
    return [name for text in given for name in next(csv.reader([text]))]


def parse_inner(spec: str | None) -> Inner:
    if spec is None or spec == "cv":
        return as_inner(spec)
    schedule, solver = spec.removeprefix("cv:"), "cv" if spec.startswith("cv:") else "auto"
    try:
        return Inner(schedule if schedule in (*SCHEDULES, "auto") else float(schedule), solver)
    except ValueError:
        raise ValueError(
            f"--inner {spec}: expected {', '.join(SCHEDULES)} or a number, after cv: or alone"
        ) from None


class Inputs:
    """One file is read at once. Of files that each belong to an agent, only those asked for are
    read.
    """

    def __init__(self, options: argparse.Namespace) -> None:
        self._options, self._loss = options, terms.parse_loss(options.loss)
        self._files = loading.agent_files(
            options.data[0] if len(options.data) == 1 else options.data
        )
        self.source: dict[str, Any] = {}
        self._whole: Dataset | None = None
        self._shards: list[Any] | None = None
        self._names: list[str] | None = None
        wanted = None if options.agents is None else checks.integer("--agents", options.agents, 1)
        if isinstance(self._loss, Quadratic):
            self._shards = [pair for file in self._files for pair in _quadratics(file)]
            self.n_agents = len(self._shards)
        elif len(options.data) > 1 or os.path.isdir(options.data[0]):
            self.n_agents = len(self._files)
        else:
            (self._whole,) = self._read(self._files, Processes())
            self.n_agents = wanted or self._natural_count(self._whole)
        if wanted not in (None, self.n_agents):
            raise ValueError(
                f"--agents is {wanted}, but the files hold the data of {self.n_agents} agents"
            )

    def _natural_count(self, data: Dataset) -> int:
        if self._options.network not in terms.TOPOLOGIES and os.path.isfile(self._options.network):
            return load_network(self._options.network, header=self._options.network_header).n_agents
        return (
            len(self._split(data, None, 0))
            if self._options.by
            else min(_DEFAULT_AGENTS, data.X.shape[0])
        )

    def _read(self, files: Sequence[Any], processes: Processes) -> list[Dataset]:
        options = self._options
        chosen = {name: _listed(getattr(options, name)) for name in ("drop", "categorical")}
        wanted = reading(
            options, owner=options.by, columns=_listed(options.columns) or None, **chosen
        )
        datasets = processes.together(lambda: [loading.read_file(file, wanted) for file in files])
        own = processes.together(lambda: loading.summarise(files, datasets))
        # Each rank's columns are checked against the first's, so that merging cannot fail.
        first = processes.combine(own, lambda earlier, later: earlier)
        checked = processes.together(lambda: loading.merged([first, own]))
        summary = processes.combine(checked, lambda *pair: loading.merged(pair))
        source = processes.together(
            lambda: loading.align(files, datasets, options.n_features, options.zero_based, summary)
        )
        spellings = {key: text for data in datasets for key, text in data.spellings.items()}
        self.source = source | {"offset": options.offset, "spellings": spellings}
        self._names = datasets[0].names
        for file, data in zip(files, datasets, strict=True):
            console.say_dropped(file, data.n_dropped)
        return datasets

    def _split(self, data: Dataset, n_agents: int | None, seed: int, X: Any = None) -> list[Any]:
        options = self._options
        by: Any = data.owners
        if options.by is not None and by is None:
            if not options.by.isdigit():
                raise ValueError(
                    f"--by {options.by}: this file's columns have numbers, counted from 0, not"
                    " names"
                )
            by = int(options.by)
        if X is not None and isinstance(by, int):
            by = data.X[:, [by]].toarray().ravel() if sp.issparse(data.X) else data.X[:, by]
        return partition(
            data.X if X is None else X,
            data.y,
            n_agents,
            seed,
            scheme=options.partition,
            alpha=options.alpha,
            by=by,
        )

    def network(self, seed: int) -> Network:
        options = self._options
        spec, header = options.network, options.network_header
        network = terms.parse_network(
            spec,
            self.n_agents,
            options.connectivity,
            seed,
            options.weights,
            header,
            options.directed,
        )
        nodes, agents = [plain(str(name)) for name in network.names or ()], self._agent_names()
        if nodes != agents and sorted(nodes) == sorted(agents) and len(set(nodes)) == len(nodes):
            return network.reordered(np.array(places_of(agents, nodes, "the network")))
        return network

    def _agent_names(self) -> list[str]:
        """What a network's nodes may be called after: the files, or the values in
        the column --by.
        """
        if self._whole is None:
            return [plain(Path(file).name.partition(".")[0]) for file in self._files]
        return (
            []
            if self._whole.owners is None
            else [plain(str(name)) for name in np.unique(self._whole.owners).tolist()]
        )

    def problem(self, seed: int, agents: Sequence[int], processes: Processes) -> Problem:
        if self._whole is None and self._shards is None:
            datasets = self._read([self._files[agent] for agent in agents], processes)
            shards, offset = (
                [(data.X, data.y) for data in datasets],
                [data.offset for data in datasets],
            )
        else:
            every = (
                self._shards
                if self._whole is None
                else self._split(self._whole, self.n_agents, seed)
            )
            shards = [(every or [])[agent] for agent in agents]
            offset = []
            if self._whole is not None and self._whole.offset is not None:
                alike = self._split(self._whole, self.n_agents, seed, self._whole.offset[:, None])
                offset = [alike[agent][0] for agent in agents]
        options = self._options

        def build() -> Problem:
            penalties = terms.parse_penalties(
                options.penalty, shards[0][0].shape[1], agents, self.n_agents
            )
            return Problem(
                shards,
                self._loss,
                penalties,
                options.l2,
                intercept=options.intercept,
                agent_weights=options.agent_weights,
                offset=None if options.offset is None else offset,
                feature_names=(
                    self._names
                    if self._names and len(self._names) == shards[0][0].shape[1]
                    else None
                ),
            )

        return processes.together(build)


def _quadratics(path: Any) -> list[Any]:
    found = arrays.read(path)
    H, q = arrays.pick(path, found, "matrix", ("H",)), arrays.pick(path, found, "vector", ("q",))
    if H.ndim == 3 and q.shape[:1] == H.shape[:1]:
        return list(zip(H, q, strict=True))
    if H.ndim != 2:
        raise ValueError(
            f"{path}: H and q must be one agent's, or stacked by agent, not of shapes {H.shape},"
            f" {q.shape}"
        )
    return [(H, q.ravel())]
