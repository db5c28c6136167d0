"""Whether all agents hold the same penalty, which they learn from digests alone."""

import hashlib
import operator

import numpy as np

from .._model.described import stable_key
from .._model.problem import ProblemData
from .communicator import Communicator

# A double holds six bytes exactly, and two such words make an accidental match unthinkable.
_WORD_BYTES = 6
_N_WORDS = 2


def penalty_marks(
    problem: ProblemData, communicator: Communicator, with_loss: bool = True
) -> list[float]:
    """Numbers whose maximum over the agents gives the largest and the least of their digests.

    `with_loss` counts a loss with a kink among the penalties, as most solvers take it.
    """
    distinct = problem.holdings.distinct
    words = [0.0] * _N_WORDS
    if communicator.processes.size > 1:
        digest = hashlib.sha256(repr(stable_key(distinct[0])).encode()).digest()
        starts = range(0, _N_WORDS * _WORD_BYTES, _WORD_BYTES)
        words = [float(int.from_bytes(digest[start : start + _WORD_BYTES])) for start in starts]
    # A process that holds several penalties knows that they differ. So does a loss among them.
    holds_loss = with_loss and problem.bound.smooth.loss.kink is not None
    differ = len(distinct) > 1 or (holds_loss and communicator.graph.n_agents > 1)
    return [words[0] + differ, *words[1:], *map(operator.neg, words)]


def marks_agree(largest: list[float]) -> bool:
    return largest[:_N_WORDS] == list(map(operator.neg, largest[_N_WORDS:]))


def penalties_are_equal(problem: ProblemData, communicator: Communicator) -> bool:
    return marks_agree(
        communicator.maximum(np.array(penalty_marks(problem, communicator))).tolist()
    )


def confirm_shared(communicator: Communicator) -> None:
    """Send what the agents must to learn that they share penalties, as one process knows."""
    communicator.maximum(np.zeros(2 * _N_WORDS))
