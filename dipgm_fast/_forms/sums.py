"""Sums of penalties."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from dipgm_kernels.prox import sums as kernels

from .._base.checks import Array
from .form import Form, Separable
from .ordered import FusedForm
from .separable import LassoForm
from .terms import Mode, Term, joint_term, polyhedral_term


class SumForm(Form):
    def __init__(self, forms: Sequence[Form], factors: Sequence[float]) -> None:
        super().__init__(forms[0].n)
        self._forms = forms
        self._factors = factors
        self.constrains = any(form.constrains for form in forms)

    def restricted(self, features: Array) -> Form:
        return SumForm([form.restricted(features) for form in self._forms], self._factors)

    def separable(self) -> Separable | None:
        total = Separable()
        for form, factor in zip(self._forms, self._factors, strict=True):
            if (own := form.separable()) is None:
                return None
            total = total.plus(own, factor)
        return total

    def bounds(self) -> tuple[Any, Any]:
        lower, upper = zip(*(form.bounds() for form in self._forms), strict=True)
        return functools.reduce(np.maximum, lower), functools.reduce(np.minimum, upper)

    def confined(self) -> Array:
        return np.any([part.confined() & (factor > 0) for part, factor in self.parts()], axis=0)

    def parts(self) -> list[tuple[Form, float]]:
        return self._parts

    @functools.cached_property
    def _parts(self) -> list[tuple[Form, float]]:
        pairs = zip(self._forms, self._factors, strict=True)
        parts = [(part, outer * inner) for form, outer in pairs for part, inner in form.parts()]
        return _with_lassos_fused(parts)

    def value(self, x: Array, slack: float) -> float:
        values = [form.value(x, slack) for form in self._forms]
        # A constraint holds whatever its factor.
        return math.inf if math.inf in values else sum(map(operator.mul, values, self._factors))

    def build(self, mode: Mode) -> Term:
        return sum_term(self.parts(), self.n, mode)


def _split_off_lassos(
    parts: list[tuple[Form, float]],
) -> tuple[list[Array], list[tuple[Form, float]]]:
    """Return the l1 norms' weights, times their factors, and the other parts."""
    lassos = [factor * part.weights for part, factor in parts if isinstance(part, LassoForm)]
    rest = [(part, factor) for part, factor in parts if not isinstance(part, LassoForm)]
    return lassos, rest


def _with_lassos_fused(parts: list[tuple[Form, float]]) -> list[tuple[Form, float]]:
    """A fused lasso takes any l1 norms in, and its prox stays exact."""
    lassos, rest = _split_off_lassos(parts)
    for k, (part, factor) in enumerate(rest):
        if lassos and isinstance(part, FusedForm) and factor > 0:
            rest[k] = part.with_lasso(functools.reduce(np.add, lassos) / factor), factor
            return rest
    return parts


def _after_lasso(lassos: list[Array], rest: list[tuple[Form, float]], n: int, mode: Mode) -> Term:
    """The prox of l1 plus a penalty that keeps signs is thresholding, and then the other prox."""
    lasso = LassoForm(functools.reduce(np.add, lassos)).term(mode)
    if not rest:
        return lasso
    if len(rest) == 1:
        ((part, factor),) = rest
        return joint_term(kernels.chain_prox, (lasso, part.term(mode)), (1.0, factor), n, 0)
    return joint_term(kernels.chain_prox, (lasso, sum_term(rest, n, mode)), (1.0, 1.0), n, 0)


def sum_term(parts: list[tuple[Form, float]], n: int, mode: Mode) -> Term:
    """Return the term of Σ factor·part.

    The piecewise linear parts become one term if any of them needs an inner solver anyway.
    """
    lassos, rest = _split_off_lassos(parts)
    if lassos and all(part.keeps_signs for part, _ in rest):
        return _after_lasso(lassos, rest, n, mode)
    (first, first_factor), *others = parts
    if not (others or first.term(mode).state_size):
        return joint_term(kernels.multiple_prox, [first.term(mode)], [first_factor], n, 0)
    rows = [part.rows() for part, _ in parts]
    merges = any(
        blocks is not None and part.term(mode).state_size
        for (part, _), blocks in zip(parts, rows, strict=True)
    )
    merged = []
    members = []
    for (part, factor), blocks in zip(parts, rows, strict=True):
        if merges and blocks is not None:
            merged += [block.times(factor) for block in blocks]
        else:
            members.append((part.constrains, part.term(mode), factor))
    if merges and not members:
        return polyhedral_term(merged, n, mode)
    if merges:
        constrains = any(np.isinf(block.upper).any() for block in merged)
        term = polyhedral_term(merged, n, mode._replace(condat_vu=False))
        members.append((constrains, term, 1.0))
    # The result is the last part's prox, so it meets that part's constraint exactly.
    _, terms, factors = zip(*sorted(members, key=lambda member: member[0]), strict=True)
    return joint_term(kernels.sum_prox, terms, factors, n, len(terms) * n)
