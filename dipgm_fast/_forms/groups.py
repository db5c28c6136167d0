"""Penalties made of Euclidean norms."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from dipgm_kernels.prox import groups as kernels
from dipgm_kernels.prox import latent
from dipgm_kernels.prox.envelopes import Envelope

from .._base.checks import Array
from .form import Form
from .separable import BoxForm
from .sums import sum_term
from .terms import ASCENT_SPREAD, Mode, Smoothing, Term


def _record(groups: Sequence[Array], weights: Any, n: int) -> kernels.Groups:
    kept = [g for g, group in enumerate(groups) if weights[g] > 0 and len(group)]
    sizes = np.array([len(groups[g]) for g in kept], np.int64)
    members = np.concatenate([np.zeros(0), *(groups[g] for g in kept)]).astype(np.uint32)
    owners = np.full(n, len(kept), np.uint32)
    owners[members] = np.arange(len(kept)).repeat(sizes)
    are_disjoint = np.count_nonzero(owners < len(kept)) == len(members)
    return kernels.Groups(
        starts=np.append(0, sizes.cumsum()),
        members=members,
        weights=np.asarray(weights, dtype=np.float64)[kept],
        owners=owners if are_disjoint else owners[:0],
        common_size=sizes[0] if len(set(sizes.tolist())) == 1 else 0,
    )


def _disjoint_term(groups: Sequence[Array], weights: Any, n: int) -> Term:
    scratch_size = max(2 * max(map(len, groups)), len(groups) + 1)
    record = _record(groups, weights, n)
    return Term(record, kernels.disjoint_prox, kernels.groups_value, scratch_size=scratch_size)


def _are_nested(smallest_first: Sequence[Array], n: int) -> bool:
    """Whether any two groups that overlap lie one within the other."""
    latest = np.full(n, -1)
    for g, group in enumerate(smallest_first):
        for earlier, count in zip(*np.unique(latest[group], return_counts=True), strict=True):
            if earlier >= 0 and count < len(smallest_first[earlier]):
                return False
        latest[group] = g
    return True


class BallForm(Form):
    constrains = keeps_signs = True
    needs_matrix = False

    def __init__(self, n: int, radius: float) -> None:
        super().__init__(n)
        self._radius = radius

    def restricted(self, features: Array) -> Form:
        return BallForm(len(features), self._radius)

    def confined(self) -> Array:
        return np.ones(self.n, bool)

    def build(self, mode: Mode) -> Term:
        return Term(
            kernels.Radius(radius=self._radius),
            kernels.ball_prox,
            kernels.ball_value,
            scratch_size=2 * self.n,
        )

    def smoothing(self) -> Smoothing:
        return Smoothing(Envelope.bind(kernels.ball_envelope, self.term().record), 3 * self.n)


class _Grouped(Form):
    keeps_signs = True

    def __init__(self, n: int, groups: Sequence[Array], weights: Array) -> None:
        super().__init__(n)
        self.groups = groups
        self.weights = weights

    @functools.cached_property
    def memberships(self) -> tuple[Array, Array]:
        """All groups' features in a row, and the group of each."""
        owners = np.repeat(np.arange(len(self.groups)), list(map(len, self.groups)))
        return np.concatenate(self.groups), owners

    def _in_groups(self, is_chosen: Array) -> Array:
        """Mark the features that are in any of the chosen groups."""
        members, owners = self.memberships
        return np.bincount(members[is_chosen[owners]], minlength=self.n) > 0

    def restricted(self, features: Array) -> Form:
        place = np.full(self.n, -1)
        members, owners = self.memberships
        place[features] = np.arange(len(features))
        is_kept = place[members] >= 0
        kept, starts = np.unique(owners[is_kept], return_index=True)
        weights = self.weights[kept] if len(kept) else np.zeros(1)
        return type(self)(len(features), np.split(place[members[is_kept]], starts[1:]), weights)


class GroupForm(_Grouped):
    needs_matrix = False

    def confined(self) -> Array:
        return self._in_groups(self.weights > 0)

    def _smallest_first(self) -> list[int]:
        return sorted(range(len(self.groups)), key=lambda g: len(self.groups[g]))

    def parts(self) -> list[tuple[Form, float]]:
        """Return layers of disjoint groups, each with an exact prox. Small groups go first, as
        nested ones need.
        """
        return self._layers

    @functools.cached_property
    def _layers(self) -> list[tuple[Form, float]]:
        if np.bincount(self.memberships[0], minlength=1).max() <= 1:
            return [(self, 1.0)]
        layers: list[tuple[set[int], list[int]]] = []
        for g in self._smallest_first():
            members = self.groups[g].tolist()
            layer = next((layer for layer in layers if layer[0].isdisjoint(members)), None)
            if layer is None:
                layers.append(layer := (set(), []))
            layer[0].update(members)
            layer[1].append(g)
        return [
            (GroupForm(self.n, [self.groups[g] for g in chosen], self.weights[chosen]), 1.0)
            for _, chosen in layers
        ]

    def build(self, mode: Mode) -> Term:
        layers = self.parts()
        if len(layers) == 1:
            return _disjoint_term(self.groups, self.weights, self.n)
        order = self._smallest_first()
        groups = [self.groups[g] for g in order]
        if mode.uniform and _are_nested(groups, self.n):
            return dataclasses.replace(
                _disjoint_term(groups, self.weights[order], self.n), most_spread=ASCENT_SPREAD
            )
        return sum_term(layers, self.n, mode)

    def smoothing(self) -> Smoothing:
        """Return the envelope of one of the `parts`, whose groups are disjoint."""
        return Smoothing(Envelope.bind(kernels.disjoint_envelope, self.term().record), 2 * self.n)


class LatentForm(_Grouped):
    constrains = True

    def confined(self) -> Array:
        return ~self._in_groups(self.weights == 0)

    def domain(self) -> Form:
        """Only the features that are in no group are constrained, and those to 0."""
        reach = np.where(self._in_groups(self.weights >= 0), np.inf, 0.0)
        return BoxForm(-reach, reach)

    def build(self, mode: Mode) -> Term:
        n = self.n
        # A feature is in no group (−1), in weighted groups only (0), or in a free one (1).
        outside = np.full(self.n, -1, np.int64)
        outside[np.concatenate(self.groups)] = 0
        for g in np.flatnonzero(self.weights == 0).tolist():
            outside[self.groups[g]] = 1
        groups = _record([group[outside[group] == 0] for group in self.groups], self.weights, n)
        record = latent.LatentGroups(groups=groups, outside=outside)
        n_groups = len(groups.weights)
        return Term(
            record,
            latent.latent_prox,
            latent.latent_value,
            state_size=n_groups + 1,
            scratch_size=latent.latent_scratch_size(n, n_groups),
            cost=100 * n,
        )

    def smoothing(self) -> Smoothing:
        term = self.term()
        scratch_size = max(term.scratch_size, (self.n + 2) * self.n)
        envelope = Envelope.bind(latent.latent_envelope, term.record)
        return Smoothing(envelope, scratch_size, term.state_size)
