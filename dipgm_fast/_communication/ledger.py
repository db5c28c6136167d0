"""The one record of what has crossed the network's edges, kept by purpose."""

import dataclasses
import enum
import itertools
from typing import Any, Self

import numpy as np
from dipgm_kernels.network import booking
from dipgm_kernels.network.booking import HOPS, METHOD, N_AMOUNTS, OBSERVING, SET_UP, Books

from .._base.checks import Array
from .._results.traffic import Traffic
from .tree import Tree

BITS_PER_NUMBER = booking.BITS_PER_NUMBER


class Purpose(enum.StrEnum):
    """Why a message was sent."""

    METHOD = "method"
    """The rounds themselves."""
    SET_UP = "set-up"
    """Agreeing on steps, scales and the route."""
    STOPPING = "stopping"
    """Deciding whether to stop, and putting the answer together."""
    OBSERVING = "observing"
    """What only the user asked to see, such as a history. The agents would not send it."""


PURPOSES = tuple(Purpose)
_NAMES = tuple(map(str, Purpose))
ROWS = {purpose: row for row, purpose in enumerate(PURPOSES)}
"""Each purpose's row in the books."""


@dataclasses.dataclass
class Account:
    """An amount of traffic."""

    numbers: int = 0
    bits: int = 0
    hops: int = 0
    """The length of the longest chain of messages, each waiting for the one before."""
    serial_bits: float = 0.0
    """The bits along that chain, which is what a link's bandwidth delays."""
    exchanges: int = 0
    """Times that every agent sent one vector to each neighbour."""
    request_numbers: int = 0
    """Those of `numbers` that went in requests and replies along the tree."""

    def add(self, other: "Account", times: int = 1) -> None:
        self.numbers += times * other.numbers
        self.bits += times * other.bits
        self.hops += times * other.hops
        self.serial_bits += times * other.serial_bits
        self.exchanges += times * other.exchanges
        self.request_numbers += times * other.request_numbers

    @classmethod
    def from_row(cls, row: list[float]) -> Self:
        numbers, bits, hops, serial_bits, exchanges, in_requests = row
        return cls(
            int(numbers), int(bits), int(hops), serial_bits, int(exchanges), int(in_requests)
        )


def traffic_in(accounts: Array) -> dict[str, Traffic]:
    """Return what a result reports of some accounts, which have a row for each purpose."""
    amounts = accounts[:OBSERVING, : len(Traffic._fields)].astype(np.int64).tolist()
    return dict(zip(_NAMES, itertools.starmap(Traffic, amounts), strict=False))


class Ledger:
    """The accounts of the whole network. Every process keeps the same ones.

    They lie in `books`, where compiled code enters its messages too.
    """

    def __init__(self, tree: Tree) -> None:
        self.books = Books(
            accounts=np.zeros((len(PURPOSES), N_AMOUNTS)),
            directions=np.zeros(len(PURPOSES), np.int64),
            n_links=len(tree.down.order) - 1,
            up_depth=tree.up_depth,
            down_depth=tree.down_depth,
        )
        self.n_global_sums = 0
        """How many numbers were summed or compared over the whole network."""
        self._given_hops: int | None = None

    @property
    def accounts(self) -> dict[Purpose, Account]:
        """Copies of them."""
        return dict(zip(PURPOSES, map(Account.from_row, self.books.accounts.tolist()), strict=True))

    def row_of(self, purpose: Purpose) -> Array:
        """Return the account itself, as compiled code reads it."""
        return self.books.accounts[ROWS[purpose]]

    @property
    def set_up_request_numbers(self) -> float:
        return self.books.accounts[SET_UP, booking.REQUEST_NUMBERS]

    def add(self, purpose: Purpose, cost: Account, times: int = 1) -> None:
        self.books.accounts[ROWS[purpose]] += np.multiply(times, list(vars(cost).values()))

    def clear(self) -> None:
        self.books.accounts[:] = 0
        self.n_global_sums = 0

    def take_set_up_as_given(self) -> None:
        """Count the set-up so far as the choice of constants, as a method's theory does."""
        self._given_hops = int(self.books.accounts[SET_UP, HOPS])

    def of_iterates(self) -> Account:
        """Return the traffic on which the iterates depend."""
        accounts = self.books.accounts
        if self._given_hops is None:
            return Account.from_row((accounts[METHOD] + accounts[SET_UP]).tolist())
        total = Account.from_row(accounts[METHOD].tolist())
        # Steps that are chosen again during the run are no constants, and all wait for them.
        total.hops += int(accounts[SET_UP, HOPS]) - self._given_hops
        return total

    def state(self) -> dict[str, Any]:
        """The ledger as plain numbers, for a checkpoint."""
        accounts = {str(purpose): vars(account) for purpose, account in self.accounts.items()}
        return {"accounts": accounts, "sums": self.n_global_sums, "given_hops": self._given_hops}

    def restore(self, state: dict[str, Any]) -> None:
        self.books.accounts[:] = 0
        for name, fields in state["accounts"].items():
            self.books.accounts[ROWS[name]] = list(vars(Account(**fields)).values())
        self.n_global_sums = state["sums"]
        self._given_hops = state["given_hops"]
