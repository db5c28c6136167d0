"""Books passes along the tree over perfect links, for Python and for compiled roots alike.

Two passes in a row that go the same way travel together, as the second cannot depend on anything
that the first tells. So only a change of direction adds hops.
"""

from ..compiler.jit import helper, kernel
from ..compiler.records import Integers, Matrix, Record, Vector
from ..runtime.services import Service, serve

BITS_PER_NUMBER = 64
NO_DIRECTION, UP, DOWN = range(3)
# The rows and the columns of the accounts. `_communication/ledger.py` says what they mean.
METHOD, SET_UP, STOPPING, OBSERVING = range(4)
NUMBERS, BITS, HOPS, SERIAL_BITS, EXCHANGES, REQUEST_NUMBERS = range(6)
N_AMOUNTS = 6


class Books(Record):
    accounts: Matrix
    directions: Integers
    """The way that each conversation's last pass went. The set-up is part of the method's."""
    n_links: int
    up_depth: int
    down_depth: int
    purpose: int = SET_UP
    """The one that is in force."""


@helper
def book_pass(books: Books, direction: int, numbers: int, is_request: bool) -> None:
    """`numbers` are those on all links together."""
    conversation = METHOD if books.purpose == SET_UP else books.purpose
    depth = books.up_depth if direction == UP else books.down_depth
    bits = BITS_PER_NUMBER * numbers
    account = books.accounts[books.purpose]
    account[NUMBERS] += numbers
    account[BITS] += bits
    account[HOPS] += 0 if direction == books.directions[conversation] else depth
    account[SERIAL_BITS] += bits * depth / max(books.n_links, 1)
    account[REQUEST_NUMBERS] += numbers if is_request else 0
    books.directions[conversation] = direction


@kernel
def book(books: Books, direction: int, numbers: int, is_request: bool) -> None:
    book_pass(books, direction, numbers, is_request)


@kernel
def book_sum(books: Books, numbers: int) -> None:
    book_pass(books, UP, numbers, False)
    book_pass(books, DOWN, numbers, False)


@helper
def numbers_in(vector: Vector) -> int:
    """A vector travels as its length, and then its entries or else those that are not 0."""
    n_used = 0
    for j in range(vector.size):
        n_used += vector[j] != 0
    return 1 + min(vector.size, 1 + 2 * n_used)


class Asking(Record):
    """A request whose reply the agents of this one process work out together."""

    books: Books
    reply: Service
    request_numbers: int
    reply_numbers: int


@kernel
def ask(op: Asking) -> None:
    book_pass(op.books, DOWN, op.request_numbers, True)
    serve(op.reply)
    book_pass(op.books, UP, op.reply_numbers, True)
