"""Digests that tell whether two runs are the same. They depend on content alone, never on the
layout in memory.
"""

import functools
import hashlib
from typing import Any

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.compiler.simd import LANES

from .._base.checks import Array
from .._graph.bound import BoundGraph
from .._model.conditions import PERFECT, Conditions, faults_in
from .._model.described import stable_key
from .._model.mixing import known_matrices
from .._model.network import Network, graph_of
from .._model.problem import ProblemData
from .._rows import shards
from .._smooth.terms import SmoothTerms

# Checkpoints of version 3 took every H as dense, and so could not have a larger one.
_MOST_DENSE_ORDER = 20_000
# So many lines of a sparse H are made dense at a time, which takes at most 41 MB.
_LINES_AT_ONCE = 256


def digest(value: Any) -> str:
    """Of numbers, strings and arrays, or lists of them."""
    if sp.issparse(value):
        value = [value.indptr, value.indices, value.data]
    if isinstance(value, np.ndarray):
        return hashlib.sha256(np.ascontiguousarray(value, dtype="<f8").data).hexdigest()
    text = " ".join(map(digest, value)) if isinstance(value, list | tuple) else str(value)
    return hashlib.sha256(text.encode()).hexdigest()


def network_digest(network: Network) -> str:
    return _graph_digest(graph_of(network))


@functools.lru_cache(maxsize=1)
def _graph_digest(graph: BoundGraph) -> str:
    return digest([graph.links, graph.arcs] if graph.is_directed else graph.links)


def conditions_digest(conditions: Conditions, batch_size: int | None) -> str:
    """Empty for a perfect network."""
    if batch_size is None and (conditions is PERFECT or not faults_in(conditions)):
        return ""
    fields = [value for name, value in vars(conditions).items() if name != "mixing"]
    if conditions.mixing is not None:
        fields.append([list(matrix) for matrix in known_matrices(conditions.mixing)])
    return digest([*fields, batch_size])


def _scramble(words: Array) -> Array:
    words = (words ^ (words >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return words ^ (words >> np.uint64(29))


def _matrix_digest(H: Array | sp.csr_array) -> str:
    """It is that of the dense matrix, however it is stored, unless that would be too large."""
    n = H.shape[0]
    if isinstance(H, np.ndarray) or n > _MOST_DENSE_ORDER:
        return digest(H)
    whole = hashlib.sha256()
    for top in range(0, n, _LINES_AT_ONCE):
        whole.update(H[top : top + _LINES_AT_ONCE].toarray().astype("<f8").data)
    return whole.hexdigest()


def _shard_digest(smooth: SmoothTerms, agent: int) -> str:
    plan = smooth.rows.plans[agent]
    if smooth.given_quadratics is not None:
        H, q, _ = smooth.shard(agent)
        return digest(f"{_matrix_digest(H)} {digest(q)}")
    A = shards.export(smooth.rows, agent, smooth.n)
    start = LANES * plan["panel_at"]
    A.eliminate_zeros()
    entries = _scramble(_scramble(A.data.view(np.uint64)) + A.indices.astype(np.uint64))
    rows = np.diff(np.append(np.uint64(0), np.cumsum(entries))[A.indptr])
    for column in (smooth.target, smooth.weight, smooth.offset, smooth.times):
        if column is not None:
            rows = _scramble(rows + column[start : start + len(rows)].view(np.uint64))
    # A sum ignores the order of the rows.
    return str(rows.sum())


def _shard_digests(smooth: SmoothTerms) -> list[str]:
    agents = range(smooth.n_agents)
    return smooth.derived("digests", lambda: [_shard_digest(smooth, agent) for agent in agents])


def term_key(smooth: SmoothTerms) -> list[str]:
    """Return what identifies the smooth penalty, which is nothing if there is none."""
    term = smooth.model.term
    return [] if term is None else [repr(stable_key(term.described))]


def smooth_digest(smooth: SmoothTerms) -> str:
    facts = [smooth.loss.name, smooth.loss.parameter, smooth.l2]
    return digest([*facts, _shard_digests(smooth), *term_key(smooth)])


def problem_digest(problem: ProblemData) -> str:
    smooth = problem.bound.smooth
    penalties, which = problem.holdings
    terms = [repr(stable_key(term)) for term in (problem.loss, *penalties)]
    data = _shard_digests(smooth)
    intercept = "agent" if smooth.model.intercept == "agent" else smooth.n > smooth.n_features
    return digest([smooth.n_features, intercept, smooth.l2, terms, which, data, *term_key(smooth)])
