"""The choices that follow from the table of costs, on problems where the right one is plain."""

import numpy as np
import pytest
from dipgm_kernels.newton.model import DENSE

import dipgm_fast as dg
from dipgm_fast._model.problem import data_of
from dipgm_fast._newton.models import Models
from dipgm_fast._rows.parts import cut_into_parts

from ..samples import make_shards


def terms(n_rows, n, density=None):
    shards = make_shards(sizes=[n_rows] * 2, n=n, density=density)
    return data_of(dg.Problem(shards, dg.LeastSquares())).bound.smooth


@pytest.mark.parametrize(
    ("n_rows", "n", "density", "has_gram"),
    [(2000, 20, None, True), (10, 400, None, False), (600, 500, 0.004, False)],
)
def test_a_gram_matrix_is_taken_where_it_is_smaller_than_the_rows(n_rows, n, density, has_gram):
    assert terms(n_rows, n, density).has_gram.all() == has_gram


def test_only_large_shards_are_cut_for_threads():
    assert len(cut_into_parts(terms(100, 10).rows).costs) == 2
    costs = cut_into_parts(terms(20_000, 50).rows).costs
    assert len(costs) >= 16
    assert costs.max() < 2 * costs.mean()


@pytest.mark.parametrize(("n_rows", "n", "is_dense"), [(3000, 40, True), (40, 2500, False)])
def test_a_hessian_is_formed_unless_products_are_cheaper(n_rows, n, is_dense, monkeypatch):
    forms = []
    adopt = Models.adopt

    def note(self, variables, form, *rest):
        forms.append(form)
        return adopt(self, variables, form, *rest)

    monkeypatch.setattr(Models, "adopt", note)
    shards = make_shards("logistic", [n_rows] * 2, n)
    result = dg.solve(dg.Problem(shards, dg.Logistic(), l2=0.1), dg.Network.ring(2))
    assert result.converged
    assert np.equal(forms[-1], DENSE) == is_dense
