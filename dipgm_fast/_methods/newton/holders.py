"""The agents' penalties, as the leader asks after them. If they are all equal, its own will do and
nothing is sent.
"""

import numpy as np

from ..._base.checks import Array
from ..._binding.penalties.form import Form
from ..._engine.setting import Setting
from ..._engine.summed.tree import NOTHING, Answer, Service, Tree, compact, expanded
from .envelopes import KINDS, BlockEnvelopes, RowEnvelopes, envelopes_of, ridge_of


def _absorbed(form: Form, scale: float, x: Array, push: Array) -> Array:
    """How much of the push on features at 0 the penalty can hold against, by a subgradient at x."""
    # So short a step that the features in use stay as they are.
    step, left = 1e-9 * (np.abs(x).max() or 1.0) / (np.abs(push).max() or 1.0), push
    for part, factor in sorted(form.parts(), key=lambda member: member[0].separable() is None):
        left = np.where(push != 0, part.prox(x + step * left, step * scale * factor).x / step, 0.0)
    return np.abs(push) - np.abs(left)


class Holders:
    def __init__(self, setting: Setting, tree: Tree, is_shared: bool) -> None:
        self._forms, self._n_threads, self._n = (
            setting.penalties.forms,
            setting.n_threads,
            setting.smooth.n_features,
        )
        self._counts = np.ones(1) if is_shared else np.array(setting.penalties.counts, float)
        self._scale = float(setting.network.n_agents) if is_shared else 1.0
        self._groups: list[RowEnvelopes | BlockEnvelopes] = []
        self._features, self._waiting = np.zeros(0, np.intp), NOTHING

        def offer(answer: Service) -> Service:
            return answer if is_shared else tree.service(answer)

        self._ridge, self._capacity, self.restrict = map(
            offer, (self._own_ridge, self._own_capacity, self._restrict)
        )
        self.start, self.slope = offer(self._start), offer(self._slope)
        self.curvature, self.finish = offer(self._curvature), offer(self._finish)

    def ridge(self) -> Array:
        """The sum of the penalties' l2 parts."""
        return self._ridge(NOTHING).numbers

    def _own_ridge(self, question: Array) -> Answer:
        weights = (
            count * ridge_of(form) for form, count in zip(self._forms, self._counts, strict=True)
        )
        return Answer(self._scale * sum(weights, np.zeros(self._n)))

    def capacity(self, x: Array, push: Array) -> Array:
        """A feature at 0 may stay there if its push is no more than this."""
        return self._capacity(np.concatenate((push, compact(x)))).numbers

    def _own_capacity(self, question: Array) -> Answer:
        push, x, total = (
            question[: self._n],
            expanded(question[self._n :], self._n),
            np.zeros(self._n),
        )
        for form, count in zip(self._forms, self._counts, strict=True):
            total += count * _absorbed(form, self._scale, x, push)
        return Answer(total)

    def _restrict(self, question: Array) -> Answer:
        """From now on, vectors hold only these features. Answers with the kinds of envelope."""
        self._features, self._groups = question.astype(np.intp), []
        if len(question):
            forms = [
                form if len(question) == self._n else form.restricted(self._features)
                for form in self._forms
            ]
            self._groups = envelopes_of(forms, self._scale, self._counts, self._n_threads)
        self.set_state(self._waiting)
        self._waiting = NOTHING
        return Answer(
            1.0 * np.bincount([group.kind for group in self._groups], minlength=len(KINDS))
        )

    def _start(self, question: Array) -> Answer:
        for group in self._groups:
            group.begin(*np.split(question, 2))
        return Answer()

    def _slope(self, question: Array) -> Answer:
        """Asked with each kind's softness, whether to update the multipliers first,
        and the step.
        """
        total = np.zeros(4 + len(self._features))
        for group in self._groups:
            if question[3]:
                group.commit()
            slope, total[group.kind], changes = group.evaluate(question[4:], question[group.kind])
            total[3] += changes
            total[4:] += slope
        return Answer(total)

    def _curvature(self, question: Array) -> Answer:
        parts = [group.curvature() for group in self._groups] or [
            np.zeros((len(self._features),) * 2)
        ]
        return Answer(symmetric=sum(parts[1:], parts[0]))

    def _finish(self, question: Array) -> Answer:
        total = np.zeros((2, len(self._features)))
        for group in self._groups:
            group.commit()
            total += group.by_feature()
        return Answer(total.ravel())

    def state(self) -> Array:
        """The multipliers and the inner solvers' warm starts."""
        return np.concatenate(
            [self._waiting, *(part for group in self._groups for part in group.state())]
        )

    def set_state(self, state: Array) -> None:
        """If it fits. Before the features are chosen, it is kept for then."""
        parts = [part for group in self._groups for part in group.state()]
        if not len(self._features):
            self._waiting = state
        elif len(state) == sum(map(len, parts)) and np.isfinite(state).all():
            for part in parts:
                part[:], state = state[: len(part)], state[len(part) :]

    def subgradients(self, x: Array) -> tuple[Array, Array]:
        """The features, and on them one row for each distinct penalty."""
        features = self._features
        ridges = np.array(
            [np.broadcast_to(ridge_of(form), self._n)[features] for form in self._forms]
        )
        return features, sum((group.subgradients() for group in self._groups), ridges * x[features])
