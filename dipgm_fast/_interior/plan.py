"""Decides whether the interior-point method can take a problem, and with which kind of matrix."""

import math
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.compiler.simd import LANES
from dipgm_kernels.solvers.weighted_gram import factor_work

from .._communication.communicator import Communicator
from .._engine.context import SolveContext
from .._forms.polyhedral.row_matrix import compressed
from .._machine import nanoseconds
from .._newton.costs import MOST_VARIABLES
from .._rows import shards
from .._scaling.centring import Centring
from .._scaling.survey import Survey
from .._smooth.terms import SmoothTerms
from .held import HeldRows, has_max_norm, is_piecewise_linear
from .matrices import DenseMatrix, SparseMatrix, SummedMatrix, widened

# A step may take so many nanoseconds, as nothing can interrupt its sums or its factorisation.
_LONGEST_STEP = 2 * nanoseconds.LONGEST_ROUND
# Up to this order a dense factorisation costs less than finding a sparse one's pattern.
_SMALL_ORDER = 100
# Rows that fill less than this share of the width take as long to sum into either kind of matrix.
_SHORT_ROW = 0.25
# A column with more entries than this many times √n is eliminated last, as in AMD.
_DENSE_COLUMN = 10
# Were the first block that is ordered dense, it would need so many times the work that is allowed.
# So it need only fill in for the most part to be refused.
_FIRST_BLOCK_EXCESS = 2
# The factors of so narrow a band cost less than the products that its blur would make necessary.
_NARROW_BAND = 200


class Plan(NamedTuple):
    survey: Survey
    held: HeldRows
    matrix: SummedMatrix
    loss_rows: sp.csr_array | None
    """The loss's stored rows, if a sparse matrix needs their Hessian."""


class Work(NamedTuple):
    """The root's count of the multiplications in a sparse factorisation."""

    n_products: float


def takes_terms(context: SolveContext) -> bool:
    """Whether this process's loss and penalties suit the method."""
    smooth = context.smooth
    suits_loss = smooth.has_own_columns and not smooth.loss.has_domain
    return suits_loss and is_piecewise_linear(context.penalties)


def _has_hessian_of_rows(smooth: SmoothTerms) -> bool:
    return smooth.loss.has_rows and smooth.loss.kink is None


def _row_lengths(smooth: SmoothTerms) -> np.ndarray:
    """Return a bound on the number of entries in each row of the loss's Hessian or data."""
    if smooth.given_quadratics is not None:
        total = smooth.given_quadratics.total
        return np.array([smooth.n if isinstance(total, np.ndarray) else 0])
    if not _has_hessian_of_rows(smooth):
        return np.zeros(0)
    if smooth.has_strata:
        return np.array([smooth.n])
    plans = smooth.rows.plans
    return (plans["n_dense"].repeat(plans["n_panels"]) + smooth.rows.slot_count).repeat(LANES)


def _all_rows(smooth: SmoothTerms, width: int) -> sp.csr_array:
    own = [shards.export(smooth.rows, agent, width) for agent in range(smooth.n_agents)]
    rows = sp.vstack(own, format="csr")
    rows.sort_indices()
    return rows


def _has_wide_row(smooth: SmoothTerms, agent: int) -> bool:
    rows = shards.export(smooth.rows, agent, smooth.n)[:, : smooth.n_features]
    rows.sort_indices()
    ends = np.unique(rows.indptr)
    return bool((rows.indices[ends[1:] - 1] - rows.indices[ends[:-1]] > _NARROW_BAND).any())


def has_wide_rows(smooth: SmoothTerms) -> bool:
    """Whether some row of this process has entries far apart, so that the Hessian is not banded."""
    if _row_lengths(smooth).max(initial=0) > _NARROW_BAND:
        return True
    agents = range(smooth.n_agents if _has_hessian_of_rows(smooth) else 0)
    return any(_has_wide_row(smooth, agent) for agent in agents)


def _joint_pattern(
    smooth: SmoothTerms, rows: list[sp.csr_array], communicator: Communicator
) -> sp.csr_array:
    """Return the lower triangle of all agents' entries, which they all learn."""
    n = rows[0].shape[1]
    stack = sp.vstack(rows, format="csr").astype(bool)
    own = stack.T @ stack + sp.eye_array(n, dtype=bool)
    if smooth.given_quadratics is not None:
        own += widened(smooth.given_quadratics.total != 0, n)
    lower = sp.tril(own)
    lines, places = np.divmod(communicator.union(n * lower.row.astype(np.int64) + lower.col), n)
    starts = lines.searchsorted(np.arange(n + 1))
    return sp.csr_array((np.ones(len(places)), places, starts), shape=(n, n))


def _work_in_minimum_degree_order(whole: sp.csr_array, most: float) -> float:
    """Count the multiplications. SciPy gives that order only along with an incomplete factor."""
    from scipy.sparse.linalg import spilu

    n = whole.shape[0]
    is_dense = np.diff(whole.indptr) > _DENSE_COLUMN * math.sqrt(n)
    order = np.flatnonzero(~is_dense)
    if len(order):
        dominant = sp.csc_matrix(whole[order][:, order] + n * sp.eye_array(len(order)))
        order = order[np.argsort(spilu(dominant, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A").perm_c)]
    order = np.concatenate((order, np.flatnonzero(is_dense)))
    lower = compressed(sp.tril(whole[order][:, order], format="csr"))
    return factor_work(lower, np.zeros(3 * n, np.int64), most)


def _work_on(pattern: sp.csr_array, most: float) -> Work:
    """Count the multiplications, or return any count above `most` if there are more.

    Ordering a matrix that fills in takes longer than factorising it. A block of it needs no more
    work than the whole, so blocks of the fullest columns are tried first, each twice the last.
    """
    whole = sp.csr_array(pattern + pattern.T)
    fullest = np.argsort(-np.diff(whole.indptr), kind="stable")
    # A dense block takes order³/6 multiplications.
    order = max(int(np.cbrt(6 * _FIRST_BLOCK_EXCESS * most)), _SMALL_ORDER)
    while 2 * order <= len(fullest):
        block = np.sort(fullest[:order])
        if (work := _work_in_minimum_degree_order(whole[block][:, block], most)) > most:
            return Work(work)
        order *= 2
    return Work(_work_in_minimum_degree_order(whole, most))


def plan_for(context: SolveContext) -> Plan | None:
    """Return the quicker of a sparse and a dense matrix, or None if neither can be afforded."""
    communicator = context.communicator
    survey = context.groundwork.survey_of(context.smooth, communicator, context.n_threads)
    smooth = survey.smooth
    n = smooth.n + int(communicator.maximum(float(has_max_norm(context.penalties))))
    shift = np.zeros(smooth.n)
    if smooth.loss.kink is not None and smooth.model.intercept:
        shift = communicator.lead(lambda: cast(Centring, survey.centring), Centring).means
    held = HeldRows(context.penalties, shift, n)
    dense = Plan(survey, held, DenseMatrix(n), None) if n <= MOST_VARIABLES else None
    if n <= _SMALL_ORDER:
        return dense

    loss_lengths = _row_lengths(smooth).astype(float)
    held_lengths = np.diff(held.matrix.indptr).astype(float)
    squares = np.square(loss_lengths).sum() + (held.copies * np.square(held_lengths)).sum()
    n_pairs = communicator.sum(float(squares)) / 2
    longest = max(loss_lengths.max(initial=0), held_lengths.max(initial=0))
    longest = communicator.maximum(float(longest))
    summing = nanoseconds.SPARSE_PAIR * n_pairs
    budget = _LONGEST_STEP
    if dense is not None:
        budget = nanoseconds.DENSE_FACTOR * n**3 + nanoseconds.ROOT_MATRIX_ENTRY * n**2 / 2
        budget += summing if longest < _SHORT_ROW * n else 0.0
    most_work = (budget - summing) / nanoseconds.SPARSE_FACTOR
    # The columns of one row make a dense block.
    if longest**3 / 6 > most_work:
        return dense

    loss_rows = _all_rows(smooth, n) if _has_hessian_of_rows(smooth) else None
    rows = [held.matrix] if loss_rows is None else [held.matrix, loss_rows]
    pattern = _joint_pattern(smooth, rows, communicator)
    if communicator.lead(lambda: _work_on(pattern, most_work), Work).n_products > most_work:
        return dense
    return Plan(survey, held, SparseMatrix(pattern), loss_rows)
