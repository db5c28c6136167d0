"""Runs phases over agents, on one thread or many.

A phase is a list of steps that need no barrier between them. Agents are cut into chunks that depend
on the problem alone. Each chunk has its own row of partial sums, so the bits do not depend on which
thread ran which chunk.

Entering a parallel region costs as much as a small phase, so one region lasts for many rounds. The
first thread to arrive leads: it opens each phase, and the others claim chunks of it. The leader
takes whatever is left and never waits for a thread to arrive, so any number of threads that the
threading layer grants will do.
"""

from ..compiler.atomics import add, idle, read, replace
from ..compiler.jit import Callback, helper, invoke, kernel
from ..compiler.records import Integers, Matrix, Record, Vector
from .regions import ALONE

# Counters that different threads write are a cache line apart.
_LINE = 8
_OPENED = 0
_FINISHED = _LINE
_CLAIMS = 2 * _LINE
_ARRIVED = 0
_NEWS = _LINE
BOARD_SIZE = 2 * _LINE
_DISMISSAL = 1 << 62
# Taking another thread's chunk moves its data between caches, which costs more than a wait of a few
# microseconds.
_PATIENCE = 200


class Workspace(Record):
    """One thread's scratch, and the terms and the outcome of the prox that it is computing."""

    scratch: Vector
    metric: Vector
    uniform: bool = True
    tolerance: float = 0.0
    limit: int = 0
    iterations: int = 0
    capped: bool = False
    settled: bool = True


class Step(Callback):
    @staticmethod
    def takes(first: int, last: int, sums: Vector, work: Workspace) -> None: ...


class Chunks(Record):
    """Chunk c holds items bounds[c]:bounds[c + 1]. Thread t runs chunks order[shares[t]:shares[t +
    1]].
    """

    bounds: Integers
    order: Integers
    shares: Integers


class Lead(Callback):
    """Work for the leader alone."""

    @staticmethod
    def takes(count: int) -> int:
        return 0


class Phase(Record):
    exchanges: list[Lead]
    """These first bring in the rows of neighbours that other processes hold."""
    steps: list[Step]
    chunks: Chunks
    turns: Integers
    """The times that it was opened, the chunks finished in all, and the last turn on which each
    chunk was claimed.
    """
    backwards: bool = False


def turns_size(chunks: Chunks) -> int:
    return _CLAIMS + _LINE * len(chunks.shares) + len(chunks.order)


class Team(Record):
    workspaces: list[Workspace]
    sums: Matrix
    board: Integers
    phase: Phase
    """The one that is open, or was last."""
    sharing: list[Lead]
    """`share_phase` while there are followers. Without them it is left out, and need not be
    compiled.
    """
    leader: int = 0
    """Its number, or `ALONE` if the region could not have the pool."""


@helper
def _run_chunk(team: Team, phase: Phase, chunk: int, thread: int) -> None:
    bounds = phase.chunks.bounds
    for s in range(len(phase.steps)):
        invoke(
            phase.steps[s],
            bounds[chunk],
            bounds[chunk + 1],
            team.sums[chunk],
            team.workspaces[thread],
        )


@helper
def _look_for_work(team: Team, phase: Phase, thread: int, spins: int) -> None:
    """At once the thread's own share and, after waiting a while, what is unclaimed of the others,
    from the far end.
    """
    if spins != 0 and spins != _PATIENCE:
        return
    turns = phase.turns
    shares = phase.chunks.shares
    turn = read(phase.turns, _OPENED)
    count = 0
    for k in range(shares.size - 1 if spins else 1):
        owner = (thread + k) % (shares.size - 1)
        for i in range(shares[owner + 1] - shares[owner]):
            position = shares[owner + 1] - 1 - i if (k > 0) != turn % 2 else shares[owner] + i
            claim = _CLAIMS + _LINE * owner + position
            if read(turns, claim) < turn and replace(turns, claim, turn - 1, turn):
                _run_chunk(team, phase, phase.chunks.order[position], thread)
                count += 1
    if count:
        add(turns, _FINISHED, count)


@helper
def run_phase(team: Team, phase: Phase) -> None:
    """Every other time the chunks go backwards, which starts with those that are still in the
    cache.
    """
    team.phase = phase
    n_chunks = phase.chunks.order.size
    for k in range(len(phase.exchanges)):
        invoke(phase.exchanges[k], 1)
    if len(team.sharing) and team.leader != ALONE:
        invoke(team.sharing[0], n_chunks)
        return
    phase.backwards = not phase.backwards
    for chunk in range(n_chunks):
        _run_chunk(team, phase, n_chunks - 1 - chunk if phase.backwards else chunk, 0)


@kernel
def share_phase(team: Team, n_chunks: int) -> int:
    phase = team.phase
    due = n_chunks * (add(phase.turns, _OPENED, 1) + 1)
    spins = 0
    add(team.board, _NEWS, 1)
    while spins == 0 or read(phase.turns, _FINISHED) < due:
        _look_for_work(team, phase, team.leader, spins)
        spins = idle(spins)
    return 0


class Leading(Record):
    """A call of `lead`, whose phases the team's threads share. The board must be zero."""

    team: Team
    lead: Lead
    count: int
    outcome: int = 0


@kernel
def take_part(op: Leading, thread: int, turn: int) -> None:
    team = op.team
    board = team.board
    if add(board, _ARRIVED, 1) == 0:
        team.leader = thread
        op.outcome = invoke(op.lead, op.count)
        add(board, _NEWS, _DISMISSAL)
        return
    seen = spins = 0
    while True:
        news = read(board, _NEWS)
        if news >= _DISMISSAL:
            return
        if news != seen:
            seen = news
            spins = 0
        if seen:
            _look_for_work(team, team.phase, thread, spins)
        spins = idle(spins)


@kernel
def run_current_phase(team: Team, count: int) -> int:
    run_phase(team, team.phase)
    return 0
