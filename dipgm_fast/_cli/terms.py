"""Losses, penalties and networks from their spelling on the command line."""

import argparse
import functools
import glob
import math
import operator
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base import checks
from .._data.graphs.loading import load_network
from .._data.structure import read_groups, read_matrix, read_pairs
from .._model.losses import LOSSES, Huber, Loss, Quantile
from .._model.network import Network
from .._model.penalties.base import Penalty
from .._model.penalties.groups import Ball, GroupLasso, L2Norm, LatentGroupLasso
from .._model.penalties.linear import (
    GeneralizedLasso,
    LinearEquality,
    Polyhedron,
    difference_matrix,
    incidence_matrix,
)
from .._model.penalties.ordered import OSCAR, FusedLasso, LInf
from .._model.penalties.separable import L1, Box, ElasticNet
from .._model.smooth_penalties import GemanMcClure

# Each penalty's parameters, and a builder that takes the number of features before them.
PENALTIES: dict[str, tuple[str, Callable[..., Penalty]]] = {
    "l1": ("WEIGHT", lambda n, weight: L1(weight)),
    "l2-norm": ("WEIGHT", lambda n, weight: L2Norm(weight)),
    "linf": ("WEIGHT", lambda n, weight: LInf(weight)),
    "elastic-net": ("L1,L2", lambda n, l1, l2: ElasticNet(l1, l2)),
    "group-lasso": ("GROUPS,WEIGHT", lambda n, groups, weight: GroupLasso(groups, weight)),
    "latent-group-lasso": (
        "GROUPS,WEIGHT",
        lambda n, groups, weight: LatentGroupLasso(groups, weight),
    ),
    "fused-lasso": ("L1,FUSION", lambda n, l1, fusion: FusedLasso(l1, fusion)),
    "oscar": ("L1,PAIRWISE", lambda n, l1, pairwise: OSCAR(l1, pairwise)),
    "generalized-lasso": ("MATRIX,WEIGHT", lambda n, D, weight: GeneralizedLasso(D, weight)),
    "trend-filter": (
        "ORDER,WEIGHT",
        lambda n, order, weight: GeneralizedLasso(difference_matrix(n, order), weight),
    ),
    "graph-tv": (
        "EDGES,WEIGHT",
        lambda n, edges, weight: GeneralizedLasso(incidence_matrix(edges, n), weight),
    ),
    "box": ("LOWER,UPPER", lambda n, lower, upper: Box(lower, upper)),
    "ball": ("RADIUS", lambda n, radius: Ball(radius)),
    "polyhedron": ("MATRIX,BOUND", lambda n, A, b: Polyhedron(A, b)),
    "equality": ("MATRIX,VALUES", lambda n, A, b: LinearEquality(A, b)),
}
TOPOLOGIES = ("random", "ring", "path", "star", "complete", "grid", "geometric", "exponential")
_AGENT = "{agent}"
# A random graph has the paper's share of all edges, until that gives too many neighbours.
_USUAL_CONNECTIVITY = 0.1
_MOST_NEIGHBOURS = 20


def parse_loss(spec: str) -> Loss:
    name, _, parameter = spec.partition(":")
    kind = LOSSES[checks.choice("--loss", name, LOSSES)]
    if not parameter:
        return kind()
    if not issubclass(kind, Huber | Quantile):
        raise ValueError(f"--loss {name} takes no parameter")
    try:
        return kind(float(parameter))
    except ValueError as error:
        raise ValueError(f"--loss {spec}: {error}") from None


def parse_smooth_penalty(spec: str | None) -> GemanMcClure | None:
    if spec is None:
        return None
    name, _, weight = spec.partition(":")
    checks.choice("--smooth-penalty", name, ["geman-mcclure"])
    try:
        return GemanMcClure(float(weight))
    except ValueError as error:
        raise ValueError(f"--smooth-penalty {spec}: {error}") from None


class _PerAgent(list[Any]):
    """A parameter, or a penalty, of which a file holds one for each agent."""


def _parameter(kind: str, text: str, n_features: int, names: list[str] | None) -> Any:
    if kind == "GROUPS":
        return read_groups(text, n_features)
    if kind == "EDGES":
        return read_pairs(text)
    if kind == "MATRIX":
        return _PerAgent(found) if isinstance(found := read_matrix(text, names), list) else found
    try:
        return int(text) if kind == "ORDER" else float(text)
    except ValueError:
        if kind == "ORDER" or not Path(text).is_file():
            raise ValueError(f"{kind} is {text!r}, which is neither a number nor a file") from None
    found = read_matrix(text, None if kind in ("BOUND", "VALUES") else names)
    vectors = [
        np.squeeze(one.toarray() if sp.issparse(one) else one)
        for one in (found if isinstance(found, list) else [found])
    ]
    return _PerAgent(vectors) if isinstance(found, list) else vectors[0]


def _texts(spec: str) -> tuple[str, list[str], list[str]]:
    name, _, rest = spec.strip().partition(":")
    usage, _ = PENALTIES[checks.choice("--penalty", name, PENALTIES)]
    kinds = usage.split(",")
    texts = rest.rsplit("," if "," in rest else ":", len(kinds) - 1)
    if len(texts) != len(kinds) or not all(texts):
        raise ValueError(f"--penalty {spec}: expected {name}:{usage}")
    return name, kinds, texts


def _one_penalty(spec: str, n_features: int, n_agents: int, names: list[str] | None) -> Any:
    name, kinds, texts = _texts(spec)
    try:
        values = [
            _parameter(kind, text, n_features, names)
            for kind, text in zip(kinds, texts, strict=True)
        ]
        if not (counts := {len(value) for value in values if isinstance(value, _PerAgent)}):
            return PENALTIES[name][1](n_features, *values)
        if counts != {n_agents}:
            raise ValueError(
                f"it holds a stack of {min(counts - {n_agents})} for {n_agents} agents"
            )
        own = (value if isinstance(value, _PerAgent) else [value] * n_agents for value in values)
        return _PerAgent(PENALTIES[name][1](n_features, *each) for each in zip(*own, strict=True))
    except (TypeError, ValueError) as error:
        raise ValueError(f"--penalty {spec}: {error}") from None


def _parts(specs: list[str]) -> list[str]:
    names = "|".join(PENALTIES)
    return [
        part
        for spec in specs
        if spec != "none"
        for part in re.split(rf"\+(?=\s*(?:{names}):)", spec)
    ]


def penalty_files(specs: list[str]) -> list[str]:
    """Return every file that the specs may read, for any agent."""
    texts = [text for part in _parts(specs) for text in _texts(part)[2]]
    patterns = ["[0-9]*".join(map(glob.escape, text.split(_AGENT))) for text in texts]
    return [file for pattern in patterns for file in glob.glob(pattern)]


def parse_penalties(
    specs: list[str],
    n_features: int,
    agents: Iterable[int],
    n_agents: int = 0,
    names: list[str] | None = None,
) -> list[Penalty | None]:
    """Return each agent's sum of all the specs, in which {agent} stands for its number."""
    parts = _parts(specs)
    read = functools.cache(lambda part: _one_penalty(part, n_features, n_agents, names))

    def total(agent: int) -> Penalty | None:
        found = (read(part.replace(_AGENT, str(agent))) for part in parts)
        own = [one[agent] if isinstance(one, _PerAgent) else one for one in found]
        return functools.reduce(operator.add, own) if own else None

    return list(map(total, agents))


def network_from_file(options: argparse.Namespace, n_agents: int | None) -> Network:
    return load_network(
        options.network,
        n_agents,
        weights=options.weights,
        header=options.network_header,
        directed=options.directed if options.directed or options.undirected else None,
        format=options.network_format,
        third_column=options.network_third_column,
    )


def parse_network(options: argparse.Namespace, n_agents: int, seed: int) -> Network:
    spec = options.network
    weights = options.weights
    directed = options.directed
    if spec not in TOPOLOGIES:
        if not Path(spec).is_file():
            raise ValueError(
                f"--network {spec} is neither an edge list file nor one of {', '.join(TOPOLOGIES)}"
            )
        return network_from_file(options, n_agents)
    if directed and spec != "ring":
        raise ValueError(f"--directed takes a graph's file or a ring, not --network {spec}")
    if directed and n_agents > 1:
        return Network.from_edges([(k, (k + 1) % n_agents) for k in range(n_agents)], directed=True)
    if spec == "random":
        usual = min(_USUAL_CONNECTIVITY, _MOST_NEIGHBOURS / n_agents)
        ratio = usual if options.connectivity is None else options.connectivity
        return Network.random(n_agents, ratio, seed, weights=weights)
    if spec == "geometric":
        return Network.geometric(n_agents, seed=seed, weights=weights)
    if spec == "grid":
        rows = max(k for k in range(1, math.isqrt(n_agents) + 1) if n_agents % k == 0)
        return Network.grid(rows, n_agents // rows, weights=weights)
    return getattr(Network, spec)(n_agents, weights=weights)
