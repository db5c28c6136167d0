"""The root's part: forms the covariance from the agents' sums, and finds what is wrong with it."""

import functools
from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .._communication.communicator import Communicator
from .._communication.ledger import Purpose
from .._smooth.terms import SmoothTerms
from .coverage import LEAST_COVERAGE, Leverage, own_shares
from .families import FAMILIES
from .sums import Counts, Request, Sums, dense_rows, own_sums

# With less curvature than this, in columns of unit size, a direction has none but for rounding.
_LEAST_EIGENVALUE = 1e-11
# A column takes part in such a direction if it has this share of it.
_LEAST_SHARE = 1e-3
# A column that varies by less than this share of its size is constant but for rounding.
_LEAST_SPREAD = 1e-12
# x must be within this share of a standard error of the optimum, or within the second share of x.
_MOST_SHARE_OF_ERROR = 0.05
_MOST_SHARE_OF_X = 1e-5
# The residuals are the solver's own if x is this many errors off, and rounding's at this share.
_SOLVERS_SHARE_OF_ERROR = 0.5
_LEAST_MISFIT = 1e-13
# With fewer rows for each site's own baseline, that takes a share of the residuals that matters.
_ENOUGH_ROWS_PER_BASELINE = 20


class Findings(NamedTuple):
    """What the root tells all agents. `dependent` lists entries of x, and may be empty."""

    covariance: Array
    dependent: Array
    coverages: Array
    """Of each coefficient's 95% interval, or 1 where that is not in doubt."""
    is_optimal: bool
    is_perfect: bool
    dispersion: float
    totals: Array

    @property
    def counts(self) -> Counts:
        return Counts._make(self.totals.tolist())


def n_parameters(smooth: SmoothTerms, n_kept: int, counts: Counts) -> float:
    return n_kept + counts.n_agents * (smooth.model.intercept == "agent")


def has_small_strata(smooth: SmoothTerms, counts: Counts) -> bool:
    is_small = counts.n_rows < _ENOUGH_ROWS_PER_BASELINE * counts.n_agents
    return smooth.has_strata and counts.n_agents > 1 and is_small


def _dependent(sums: Sums) -> Array:
    """Return the columns that take part in a direction without curvature."""
    bread = sums.bread.matrix
    sizes = np.sqrt(np.maximum(bread.diagonal(), 0))
    sizes[sizes <= _LEAST_SPREAD * np.sqrt(sums.levels)] = np.inf
    values, vectors = np.linalg.eigh(bread / sizes / sizes[:, None])
    flat = vectors[:, values < _LEAST_EIGENVALUE]
    return np.flatnonzero(np.linalg.norm(flat, axis=1) > _LEAST_SHARE)


def _conclude(
    communicator: Communicator, smooth: SmoothTerms, covariance: str, request: Request
) -> Findings:
    """The sums are for centred columns, which changes only the intercept."""
    sums = communicator.ask(request)
    counts = sums.counts
    totals = np.array(counts)
    kept = request.kept
    coverages = np.ones(len(kept))
    n_free = np.float64(counts.n_rows - n_parameters(smooth, len(kept), counts))
    if len(dependent := _dependent(sums)) or n_free <= 0:
        return Findings(np.zeros(0), kept[dependent], coverages, False, False, np.nan, totals)
    sizes = np.sqrt(sums.bread.matrix.diagonal())
    inverse = np.linalg.inv(sums.bread.matrix / sizes / sizes[:, None]) / sizes / sizes[:, None]
    influence = inverse.copy()
    if smooth.has_intercept:
        influence[-1] -= request.centre @ inverse

    family = FAMILIES.get(smooth.loss.name)
    has_dispersion = family is not None and family.has_dispersion
    dispersion = counts.pearson / n_free if has_dispersion else 1.0
    factors = np.full(len(kept), dispersion if covariance == "model" else 1.0)
    is_clustered = covariance == "clustered"
    if is_clustered:
        # The usual correction for G clusters, N rows and k parameters: G/(G − 1)·(N − 1)/(N − k).
        factors *= counts.n_agents / max(counts.n_agents - 1, 1) * (counts.n_rows - 1) / n_free
    if covariance != "model":
        shares = communicator.ask(Leverage(*request, inverse.ravel(), influence.ravel()))
        if has_small_strata(smooth, counts):
            np.divide(shares.variance, shares.retained, factors, where=shares.retained > 0)
        n_units = counts.n_agents if is_clustered else counts.n_rows
        coverages = shares.coverage(factors, n_units, n_units - 1 if is_clustered else np.inf)
    scaled = np.sqrt(factors)[:, None] * influence
    matrix = scaled @ sums.filling.matrix @ scaled.T

    errors = np.sqrt(np.abs(matrix.diagonal()))
    steps = np.abs(influence @ sums.gradient)
    allowed = _MOST_SHARE_OF_X * np.linalg.norm(sizes * request.x[kept]) / sizes
    is_optimal = bool((steps <= _MOST_SHARE_OF_ERROR * errors + allowed).all())
    is_off = (steps > _SOLVERS_SHARE_OF_ERROR * errors) & (coverages >= LEAST_COVERAGE)
    is_perfect = bool(counts.misfit <= _LEAST_MISFIT**2 * counts.magnitude or is_off.any())
    is_perfect &= has_dispersion or covariance != "model"
    return Findings(
        matrix.ravel(), np.zeros(0), coverages, is_optimal, is_perfect, float(dispersion), totals
    )


def find(
    communicator: Communicator, smooth: SmoothTerms, covariance: str, x: Array, kept: Array
) -> Findings:
    def job() -> Findings:
        # Any point near the data will do to keep the digits of columns that lie far from 0.
        centre = np.zeros(len(kept))
        if smooth.has_intercept:
            centre[:-1] = np.median(dense_rows(smooth, 0, kept)[:, :-1], axis=0)
        return _conclude(communicator, smooth, covariance, Request(x, kept, centre))

    communicator.serve(
        {
            Request: functools.partial(own_sums, smooth, covariance),
            Leverage: functools.partial(own_shares, smooth, covariance),
        }
    )
    with communicator.purpose(Purpose.METHOD):
        findings = communicator.lead(job, Findings)
    communicator.stop_serving()
    return findings
