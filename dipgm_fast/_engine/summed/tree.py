"""Questions go down a spanning tree from agent 0, and the sums of the agents' answers come back up.

Within a process the answers are added in place, and counted as the tree's messages. Between
processes they are sent.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from dipgm_kernels.network import supports

from ..._base.checks import Array
from ..setting import Setting

NOTHING = np.zeros(0)
_DONE = 0


class Answer(NamedTuple):
    """`vectors` have an entry for each column, and `matrix` is symmetric on the columns that the
    question lists.

    Of those two, an edge carries only the columns that the agents below it use. Of `symmetric`, it
    carries a triangle.
    """

    numbers: Array = NOTHING
    vectors: Array | None = None
    matrix: Array | None = None
    symmetric: Array | None = None


Service = Callable[[Array], Answer]


def compact(x: Array) -> Array:
    """The indices and values of what is not 0, if that is shorter."""
    used = (x != 0).nonzero()[0]
    return np.concatenate((used, x[used])) if 2 * len(used) < len(x) else x


def expanded(message: Array, n: int) -> Array:
    if len(message) == n:
        return message
    x, count = np.zeros(n), len(message) // 2
    x[message[:count].astype(np.intp)] = message[count:]
    return x


class Tree:
    """What crosses its edges is added to the tally."""

    def __init__(self, setting: Setting) -> None:
        self._setting, self._peers = setting, setting.peers
        self._n_edges, self._n = setting.network.n_agents - 1, setting.smooth.n
        self._services: list[Service] = []
        self.tally = setting.tally
        self._bits = self._supports_by_edge()
        self._used: dict[int, Array] = {}
        if self._peers.size > 1:
            self._learn_supports()
        if self._bits is not None:
            # Once, each edge carries the number of its columns and, unless that is all, their list.
            self.count(self._n_edges + int(self._sizes[self._sizes < self._n].sum()))

    def count(self, amount: int) -> None:
        self.tally["numbers"] += amount

    def _pass(self, is_upward: bool, amount: int) -> None:
        self.count(amount)
        self.tally["passes"] += 1
        if self._setting.journal is not None:
            self._setting.journal.append((is_upward, -(-amount // max(self._n_edges, 1))))

    def _supports_by_edge(self) -> Array | None:
        """For counting alone. None if all agents use all columns."""
        smooth, n_words = self._setting.smooth, -(-self._n // 64)
        if not (
            smooth.loss.has_rows
            and smooth.has_own_columns
            and self._peers.max(smooth.rows.plans["n_columns"].min() < self._n)
        ):
            return None
        own = np.zeros(smooth.n_agents * n_words, np.int64)
        supports.mark_columns(smooth.rows, own, n_words)
        bits = np.concatenate(self._peers.gather(own))
        supports.unite_upwards(*self._setting.graph.tree, bits, n_words)
        return bits.view(np.uint64).reshape(-1, n_words)[1:]

    @functools.cached_property
    def _sizes(self) -> Array:
        assert self._bits is not None
        return np.bitwise_count(self._bits).sum(axis=1, dtype=np.int64)

    def _learn_supports(self) -> None:
        peers, smooth = self._peers, self._setting.smooth
        self._used[peers.rank] = own = np.full(
            self._n, not (smooth.loss.has_rows and smooth.has_own_columns)
        )
        own[smooth.rows.columns] = True
        for child in peers.children if self._bits is not None else ():
            listed = peers.receive(child).astype(np.intp)
            self._used[child] = np.isin(np.arange(self._n), listed[1:]) | (listed[0] == self._n)
            own |= self._used[child]
        if self._bits is None:
            self._used |= dict.fromkeys(peers.children, own)
        elif peers.rank:
            peers.send(
                peers.parent, np.append(own.sum(), NOTHING if own.all() else np.flatnonzero(own))
            )

    def use_everywhere(self, columns: Array) -> None:
        """From now on, every agent uses these columns."""
        for used in self._used.values():
            used[columns] = True
        if self._bits is not None:
            for column in columns.tolist():
                self._bits[:, column >> 6] |= np.uint64(1 << (column & 63))
            vars(self).pop("_sizes", None)

    def service(self, answer: Service) -> Service:
        """Every process must offer the same services in the same order. Returns the leader's way to
        ask.
        """
        self._services.append(answer)
        return functools.partial(self._ask, len(self._services))

    def _tell(self, code: int, message: Array) -> None:
        self._pass(False, self._n_edges * (1 + len(message)))
        for child in self._peers.children:
            self._peers.send(child, np.append(code, message))

    def _ask(self, code: int, question: Array) -> Answer:
        self._tell(code, question)
        answer = self._services[code - 1](question)
        self._pass(True, self._cost(answer, question))
        for child in self._peers.children:
            _add(answer, self._peers.receive(child), self._used[child], question)
        return answer

    def _cost(self, answer: Answer, question: Array) -> int:
        order = 0 if answer.symmetric is None else len(answer.symmetric)
        total = self._n_edges * (len(answer.numbers) + order * (order + 1) // 2)
        if answer.vectors is not None:
            total += len(answer.vectors) * (
                self._n_edges * self._n if self._bits is None else int(self._sizes.sum())
            )
        if answer.matrix is not None and self._bits is None:
            total += self._n_edges * len(question) * (len(question) + 1) // 2
        elif answer.matrix is not None and self._bits is not None:
            columns = question.astype(np.uint64)
            orders = (self._bits[:, columns >> 6] >> (columns & 63) & 1).sum(axis=1)
            total += int((orders * (orders + 1)).sum()) // 2
        return total

    def lead(self, job: Callable[[], Array]) -> Array:
        """The leader does the job, while the others answer its questions.

        All get what it returns.
        """
        peers = self._peers
        if peers.rank == 0:
            self._tell(_DONE, outcome := job())
            return outcome
        while True:
            received = peers.receive(peers.parent)
            code, message = int(received[0]), received[1:]
            if code == _DONE:
                self._tell(_DONE, message)
                return message
            peers.send(
                peers.parent, _packed(self._ask(code, message), self._used[peers.rank], message)
            )


def _sent_entries(answer: Answer, used: Array, question: Array) -> Iterator[tuple[Array, Any]]:
    """Each part of the answer, and the index of what an edge carries of it."""
    yield answer.numbers, slice(None)
    if answer.vectors is not None:
        yield answer.vectors, (slice(None), used)
    if answer.matrix is not None:
        kept = np.flatnonzero(used[question.astype(np.intp)])
        yield answer.matrix, tuple(kept[side] for side in np.tril_indices(len(kept)))
    if answer.symmetric is not None:
        yield answer.symmetric, np.tril_indices(len(answer.symmetric))


def _packed(answer: Answer, used: Array, question: Array) -> Array:
    return np.concatenate(
        [part[index].ravel() for part, index in _sent_entries(answer, used, question)]
    )


def _add(answer: Answer, message: Array, used: Array, question: Array) -> None:
    for part, index in _sent_entries(answer, used, question):
        own = part[index]
        part[index], message = own + message[: own.size].reshape(own.shape), message[own.size :]
        if part is answer.matrix or part is answer.symmetric:
            part[index[::-1]] = part[index]
