"""What each agent adds to the covariance of a fit.

The fit solves Σ q·f·s·a = 0 over the rows a, where s is the loss's slope, f the sample weight and q
the factor that `agent_weights` gives the agent. Its covariance is the sandwich H⁻¹ J H⁻¹:

    model       H = Σ q·f·v·aaᵀ    J = φ·Σ q²·f·v·aaᵀ, with v the information and φ the dispersion
    robust      H = Σ q·f·c·aaᵀ    J = Σ q²·f·s²·aaᵀ, with c the loss's curvature
    clustered   the same H         J = Σ_i g_i g_iᵀ, with g_i the agent's gradient

Sample weights count repeats of a row, which is why f enters J once. An agent's own intercept is
eliminated by centring its columns with the weights of H. Under Cox's loss, s·a is the row's score
residual, and v·aaᵀ is the curvature of the partial likelihood.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from dipgm_kernels.runtime.machine import Workspace
from dipgm_kernels.smooth.summed import strata as kernels

from .._base.checks import Array
from .._base.limits import require_memory
from .._communication.messages import Symmetric
from .._smooth.caps import NO_CAP
from .._smooth.strata import StratumTerms
from .._smooth.terms import NO_CAPS, SmoothTerms
from .families import FAMILIES

# An agent's rows are held as a few dense arrays.
_COPIES_OF_ROWS = 6


class Request(NamedTuple):
    """Sum the terms at x, for the entries of x that are `kept`, with `centre` off the columns."""

    x: Array
    kept: Array
    centre: Array


class Counts(NamedTuple):
    deviance: float = 0.0
    pearson: float = 0.0
    """Σ f·s²/v, from which the dispersion is estimated."""
    n_rows: float = 0.0
    """Σ f."""
    n_agents: float = 0.0
    """Those that have rows of any weight."""
    n_events: float = 0.0
    """Σ f over the rows with an event, the larger label, or a target above 0."""
    n_with_events: float = 0.0
    """The agents that have such rows."""
    n_with_others: float = 0.0
    n_weighted: float = 0.0
    """The agents that have a weight other than 0 and 1."""
    misfit: float = 0.0
    """Σ f·s²."""
    magnitude: float = 0.0
    """The same sum for the size of the terms of which s is the difference."""


class Sums(NamedTuple):
    bread: Symmetric
    filling: Symmetric
    gradient: Array
    levels: Array
    """H's diagonal for columns as large as the agents' medians, against which rounding shows."""
    counts: Counts


class Rows(NamedTuple):
    centred: Array
    weights: Array
    curvatures: Array
    of_intercept: Array | float
    """Each row's leverage on its agent's own intercept."""
    excess: Array
    """The fourth cumulant of each row's slope, which is 0 for normal noise."""


class Part(NamedTuple):
    """An agent's terms, without its factor q."""

    curvature: Array
    variance: Array
    gradient: Array
    counts: Counts
    mass: float
    """The curvature of a column that has variance 1."""
    rows: Rows
    levels: Array | float = 0.0


def _gram(A: Array, weights: Array) -> Array:
    return A.T @ (A * weights[:, None])


def weight_factors(smooth: SmoothTerms) -> Array:
    """Return each agent's q: its stored weights over its sample weights."""
    if smooth.by_rows:
        return np.full(smooth.n_agents, 1 / smooth.mean_weight)
    if smooth.weight_totals is None:
        raise ValueError(
            "this Problem was pickled without its sample weights' size; build it again"
        )
    return 1 / smooth.weight_totals


def dense_rows(smooth: SmoothTerms, agent: int, kept: Array) -> Array:
    """Return the kept columns of an agent's stored rows, with that of any common intercept."""
    X = smooth.shard(agent)[0][:, kept[kept < smooth.n_inputs]]
    require_memory(
        8 * _COPIES_OF_ROWS * X.shape[0] * len(kept), f"inference on agent {agent}'s rows"
    )
    return np.column_stack((X.toarray(), np.ones((X.shape[0], int(smooth.has_intercept)))))


def _counted(f: Array, targets: Array) -> Counts:
    """Count rows that have weight."""
    return Counts(
        n_rows=f.sum(),
        n_agents=1.0,
        n_events=float(f @ (targets > 0)),
        n_with_events=float((targets > 0).any()),
        n_with_others=float((targets <= 0).any()),
        n_weighted=float(not np.allclose(f, 1)),
    )


def _row_part(
    smooth: SmoothTerms, agent: int, A: Array, z: Array, f: Array, covariance: str
) -> Part:
    """For a loss with one term for each row. z has the margins of all the agent's rows."""
    own = smooth.own_rows(agent)
    slopes = z.copy()
    values, curvatures = np.empty((2, len(z)))
    caps = np.full(own.stop, NO_CAP) if smooth.loss.has_domain else NO_CAPS
    expansion, record = smooth.plain_expansion(caps)
    expansion(record, slopes, values, curvatures, int(own.start), 0.0)
    columns = (A, z, smooth.target[own], slopes, curvatures, f)
    A, z, b, slopes, curvatures, f = (column[f > 0] for column in columns)

    level = smooth.centres.targets[agent] if isinstance(smooth, StratumTerms) else 0.0
    terms = curvatures * (np.abs(z) + (abs(level) if smooth.loss.of_residual else 1.0))
    counts = _counted(f, b)._replace(
        deviance=np.nan, pearson=np.nan, misfit=float(f @ slopes**2), magnitude=float(f @ terms**2)
    )
    excess = np.zeros(len(z))
    if (family := FAMILIES.get(smooth.loss.name)) is not None:
        information = family.information(z, b)
        pearson = float(f @ (slopes**2 / information)) if family.has_dispersion else 0.0
        counts = counts._replace(deviance=float(f @ family.deviance(z, b)), pearson=pearson)
        curvatures = information if covariance == "model" else curvatures
        excess = excess if family.excess is None else family.excess(z, b)
    mass = float(f @ curvatures)
    of_intercept: Array | float = 0.0
    if smooth.has_strata and mass > 0:
        A = A - (f * curvatures) @ A / mass
        of_intercept = curvatures / mass
    curvature = _gram(A, f * curvatures)
    variance = _gram(A, f * slopes**2) if covariance == "robust" else curvature
    rows = Rows(A, f, curvatures, of_intercept, excess)
    return Part(curvature, variance, (f * slopes) @ A, counts, mass, rows)


def _cox_part(
    product: kernels.Product, agent: int, own: slice, A: Array, f: Array, covariance: str
) -> Part:
    """For Cox's loss, whose Hessian in the margins is M.

    A row's score residual in a column a is (Ma)/w, less its Schoenfeld residual if it is an event.
    """
    state = product.strata
    is_used = f > 0
    weight = state.weight[own][is_used]
    work = Workspace(scratch=np.zeros(0), metric=np.zeros(0))
    bent, schoenfeld = np.empty((2, len(weight), A.shape[1]))
    for j, column in enumerate(A.T):
        product.v[own] = column
        kernels.product_step(product, agent, agent + 1, np.zeros(0), work)
        bent[:, j] = product.v[own][is_used] / weight
        product.v[own] = column
        kernels.subtract_risk_set_means(state, agent, product.v)
        schoenfeld[:, j] = product.v[own][is_used]

    n_events = float(f @ state.events[own])
    f = f[is_used]
    scores = bent - schoenfeld
    curvature = (A[is_used].T * f) @ bent
    variance = _gram(scores, f) if covariance == "robust" else curvature
    # The kernel's risks have weights of mean 1, and the likelihood's have the sample weights.
    loss = state.values[agent] * f.sum() / weight.sum() + n_events * np.log(f.mean())
    counts = _counted(f, state.events[own][is_used])._replace(deviance=2 * loss, misfit=n_events)
    # As in a Poisson model, a row's score is its distance from its risk sets' means, times a count
    # whose variance and fourth cumulant are its expected events.
    expected = state.curvatures[own][is_used] / weight
    distances = np.divide(
        bent, expected[:, None], np.zeros(bent.shape), where=expected[:, None] > 0
    )
    rows = Rows(distances, f, expected, 0.0, expected)
    return Part(curvature, variance, f @ scores, counts, n_events, rows)


def parts(smooth: SmoothTerms, covariance: str, request: Request) -> Iterator[tuple[float, Part]]:
    """Yield the factor q and the terms of each of this process's agents that has rows."""
    kept = request.kept.astype(np.intp)
    margins = smooth.margins(np.array(request.x, ndmin=2))
    if isinstance(smooth, StratumTerms):
        state = smooth.state_at(request.x)
        margins += smooth.per_row(state.intercepts)
        spare = smooth.storage.zeros(2, len(margins))
        product = kernels.Product(strata=state, v=smooth.storage.zeros(len(margins)), spare=spare)
    for agent, q in enumerate(weight_factors(smooth)):
        own = smooth.own_rows(agent)
        f = smooth.weight[own] / q
        if not f.any():
            continue
        A = dense_rows(smooth, agent, kept) - request.centre
        if smooth.times is None:
            part = _row_part(smooth, agent, A, margins[own], f, covariance)
        else:
            part = _cox_part(product, agent, own, A, f, covariance)
        middles = request.centre + np.median(A[f > 0], axis=0)
        if isinstance(smooth, StratumTerms):
            middles += smooth.centres.columns[[agent]].toarray()[0, kept]
        yield q, part._replace(levels=part.mass * middles**2)


def own_sums(smooth: SmoothTerms, covariance: str, request: Request) -> Sums:
    """Add up the terms of this process's agents."""
    n = len(request.kept)
    bread, filling = np.zeros((2, n, n))
    gradient, levels = np.zeros((2, n))
    counts = np.zeros(len(Counts._fields))
    for q, part in parts(smooth, covariance, request):
        variance = (
            np.outer(part.gradient, part.gradient) if covariance == "clustered" else part.variance
        )
        bread += q * part.curvature
        filling += q * q * variance
        gradient += q * part.gradient
        levels += q * part.levels
        counts += part.counts
    totals = Counts._make(counts.tolist())
    return Sums(Symmetric(bread), Symmetric(filling), gradient, levels, totals)
