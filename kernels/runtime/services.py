"""Work that compiled code asks for, without knowing whether a kernel or Python does it."""

from ..compiler.foreign import call_with_word
from ..compiler.jit import Callback, helper, invoke, kernel
from ..compiler.records import Record, Vector
from .machine import Lead, Phase, Step, Team, Workspace


class Service(Callback):
    """It finds what it needs in records, and leaves its answer in them."""

    @staticmethod
    def takes() -> None: ...


NO_SERVICE = Service(code=0, data=0)
"""Stands where there is nothing to do."""


@helper
def serve(service: Service) -> None:
    if service.code:
        invoke(service)


@kernel
def perform(service: Service) -> None:
    serve(service)


class Alone(Record):
    """A step over all its items, on the calling thread."""

    step: Step
    n_items: int
    sums: Vector
    work: Workspace


@kernel
def run_alone(op: Alone) -> None:
    invoke(op.step, 0, op.n_items, op.sums, op.work)


class Region(Callback):
    """Is `lead_in_parallel`."""

    @staticmethod
    def takes(lead: Lead, count: int) -> None: ...


class Together(Record):
    """A phase, which the team's threads share if they have the pool."""

    team: Team
    phase: Phase
    running: Lead
    """Runs the team's current phase."""
    region: Region


@kernel
def run_together(op: Together) -> None:
    team = op.team
    team.phase = op.phase
    if len(team.sharing) == 0:
        invoke(op.running, 1)
        return
    for k in range(team.board.size):
        team.board[k] = 0
    invoke(op.region, op.running, 1)


class Repeated(Record):
    """Work that is done alone, until it has cost as much as it does to set threads up."""

    n_alone: int
    alone: Service
    together: Service
    inviting: Service
    """Sets `together` up, and takes the pool until the compiled call returns."""
    is_invited: bool = False


@kernel
def run_repeated(op: Repeated) -> None:
    if op.n_alone > 0:
        op.n_alone -= 1
        serve(op.alone)
        return
    if not op.is_invited:
        serve(op.inviting)
    serve(op.together)


class Trouble(Record):
    """Kernels cannot raise, so an error in Python waits until they have returned.

    Meanwhile no more errands are run, and the records keep their last, consistent shapes.
    """

    has_failed: bool = False


class Errand(Record):
    """A C function that runs the Python object at `argument`, and returns 1 if that went well."""

    function: int
    argument: int
    trouble: Trouble


@kernel
def run_errand(errand: Errand) -> None:
    if not errand.trouble.has_failed:
        errand.trouble.has_failed = call_with_word(errand.function, errand.argument) != 1
