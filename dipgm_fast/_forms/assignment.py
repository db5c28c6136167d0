"""Which agent holds which penalty."""

import functools
import operator
from collections.abc import Sequence

import numpy as np

from .._base.checks import Array
from .form import Form
from .terms import Mode


class Assignment:
    """Agent i holds forms[which[i]]."""

    def __init__(self, forms: Sequence[Form], which: Array) -> None:
        self.forms = forms
        self.which = which
        self.n_features = forms[0].n
        self.counts: list[int] = np.bincount(which).tolist()
        self.constrains = any(map(operator.attrgetter("constrains"), forms))

    @property
    def most_spread(self) -> float:
        """The widest ratio between two features' steps that all the proxes cope with."""
        return min(form.term().most_spread for form in self.forms)

    @property
    def metric_costs_exactness(self) -> bool:
        """Whether unequal steps for the features would give some exact prox an inner loop."""
        return any(
            form.term(Mode(uniform=False)).state_size
            for form in self.forms
            if not form.term().state_size
        )

    @functools.cached_property
    def has_inner_solver(self) -> bool:
        return any(form.term().state_size for form in self.forms)

    @functools.cached_property
    def keep_signs(self) -> bool:
        return all(part.keeps_signs for form in self.forms for part, _ in form.parts())

    @property
    def need_matrix(self) -> bool:
        return any(part.needs_matrix for form in self.forms for part, _ in form.parts())

    def value(self, x: Array, slack: float) -> float:
        total = 0.0
        for form, count in zip(self.forms, self.counts, strict=True):
            total += count * form.value(x, slack)
        return total

    def bounds(self) -> tuple[Array, Array]:
        """Return the limits on single features that all the agents' boxes allow."""
        lower = np.full(self.n_features, -np.inf)
        upper = np.full(self.n_features, np.inf)
        for form in self.forms:
            if form.constrains:
                low, high = form.bounds()
                lower = np.maximum(lower, low)
                upper = np.minimum(upper, high)
        return lower, upper
