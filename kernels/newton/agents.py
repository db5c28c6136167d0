"""The root's requests when all agents are in this process, and their links are perfect.

Nothing then needs to be sent, so these only book what would be.
"""

from ..algebra.vectors import copy
from ..compiler.jit import kernel
from ..compiler.records import Record, Vector
from ..network.booking import DOWN, UP, Books, book_pass, numbers_in
from ..runtime.services import Service, serve
from ..smooth.summed.evaluation import Evaluation
from .state import Verdict


class Agents(Record):
    books: Books
    verdict: Verdict
    verdict_numbers: int
    """On one link, and besides its point."""
    own: Evaluation
    expansion: Service
    evaluation_numbers: int
    hessian: Service
    hessian_numbers: int


@kernel
def evaluate(op: Agents) -> None:
    verdict = op.verdict
    numbers = op.evaluation_numbers
    copy(op.own.x, verdict.x)
    op.own.damping = verdict.damping
    op.own.cap_level = verdict.cap_level
    op.own.n_passes += 1
    serve(op.expansion)
    if verdict.wants_hessian:
        serve(op.hessian)
        numbers += op.hessian_numbers
    book_pass(op.books, UP, numbers, True)


@kernel
def tell(op: Agents) -> None:
    numbers = op.verdict_numbers + numbers_in(op.verdict.x)
    book_pass(op.books, DOWN, op.books.n_links * numbers, True)


class Multiplying(Record):
    books: Books
    own: Evaluation
    step: Vector
    reply: Service
    reply_numbers: int


@kernel
def multiply(op: Multiplying) -> None:
    """Ask for the Hessian times the step. The request is the code of its kind, and the step."""
    book_pass(op.books, DOWN, op.books.n_links * (1 + numbers_in(op.step)), True)
    op.own.n_passes += 1
    serve(op.reply)
    book_pass(op.books, UP, op.reply_numbers, True)
