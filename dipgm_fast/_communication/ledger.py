"""The one record of what has crossed the network's edges, kept by purpose."""

import dataclasses
import enum
from typing import Any, Self

BITS_PER_NUMBER = 64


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


_PURPOSES = tuple(Purpose)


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

    def copy(self) -> Self:
        return type(self)(**vars(self))


class Ledger:
    """The accounts of the whole network. Every process keeps the same ones."""

    def __init__(self) -> None:
        self.accounts = {purpose: Account() for purpose in _PURPOSES}
        self.n_global_sums = 0
        """How many numbers were summed or compared over the whole network."""
        self._given_hops: int | None = None

    def take_set_up_as_given(self) -> None:
        """Count the set-up so far as the choice of constants, as a published
        method's theory does.
        """
        self._given_hops = self.accounts[Purpose.SET_UP].hops

    def of_iterates(self) -> Account:
        """Return the traffic on which the iterates depend."""
        total = self.accounts[Purpose.METHOD].copy()
        set_up = self.accounts[Purpose.SET_UP]
        if self._given_hops is None:
            total.add(set_up)
        else:
            # Steps that are chosen again during the run are no constants, and all wait for them.
            total.hops += set_up.hops - self._given_hops
        return total

    def state(self) -> dict[str, Any]:
        """The ledger as plain numbers, for a checkpoint."""
        accounts = {str(purpose): dict(vars(account)) for purpose, account in self.accounts.items()}
        return {"accounts": accounts, "sums": self.n_global_sums, "given_hops": self._given_hops}

    def restore(self, state: dict[str, Any]) -> None:
        for name, fields in state["accounts"].items():
            vars(self.accounts[name]).update(fields)
        self.n_global_sums = state["sums"]
        self._given_hops = state["given_hops"]
