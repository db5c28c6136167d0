"""The estimate of a sparse factorisation's work, by which the route chooses its matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg

import dipgm_fast as dg
from dipgm_fast._interior.plan import _work_on


@pytest.fixture
def ordered(monkeypatch):
    """The order of each matrix that SciPy is asked to order."""
    orders = []
    spilu = scipy.sparse.linalg.spilu

    def noting(matrix, *arguments, **options):
        orders.append(matrix.shape[0])
        return spilu(matrix, *arguments, **options)

    monkeypatch.setattr(scipy.sparse.linalg, "spilu", noting)
    return orders


def pattern_of(rows):
    return sp.tril(abs(rows.T) @ abs(rows) + sp.eye_array(rows.shape[1]), format="csr")


@pytest.mark.parametrize("seed", range(3))
def test_a_matrix_that_fills_in_is_refused_from_a_block(seed, ordered):
    rng = np.random.default_rng(seed)
    columns = (4000 * rng.random(10_000) ** 2).astype(int)
    rows = sp.csr_array((np.ones(10_000), columns, np.arange(0, 10_001, 10)), shape=(1000, 4000))
    assert _work_on(pattern_of(rows), 1e6).n_products > 1e6
    assert max(ordered) < 1000


def test_blocks_do_not_change_the_work_of_a_matrix_that_stays_sparse(ordered):
    pattern = pattern_of(dg.incidence_matrix(dg.Network.grid(40, 40).edges, 1600))
    whole = _work_on(pattern, 1e9).n_products
    assert ordered == [1600]
    assert _work_on(pattern, 1.01 * whole).n_products == whole
    assert len(ordered) > 2
