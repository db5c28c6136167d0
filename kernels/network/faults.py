"""Who is awake, which links are up and what becomes of a message. Agents have their numbers in the
whole network.
"""

from ..algebra.draws import DELAYING, FAILING, LOSING, PHASING, WAKING, draw, joined
from ..compiler.jit import helper, invoke, kernel
from ..compiler.records import Integers, Matrix, Record, Vector
from ..runtime.machine import Step, Workspace
from ..runtime.rounds import N_SUMS, RUNNING, Monitor

# What a round has cost, in further slots of its sums.
NUMBERS, BITS, EXCHANGES, ROWS, ROUND_GRADIENTS = range(N_SUMS, N_SUMS + 5)
N_COSTS = 5
NEVER = 2**60


class Faults(Record):
    """In round t, only the arcs in `listed` with the phase t % period exist. A period of 0 means
    all.
    """

    seed: int
    activation: Vector
    loss: float
    burst: int
    delay: int
    edge_failure: float
    period: int
    listed: Integers
    """Sorted codes (phase·N + sender)·N + receiver."""


@helper
def arc(faults: Faults, sender: int, receiver: int) -> int:
    return sender * faults.activation.size + receiver


@helper
def is_awake(faults: Faults, agent: int, time: int) -> bool:
    rate = faults.activation[agent]
    return rate >= 1 or draw(faults.seed, WAKING, time, agent) < rate


@helper
def is_up(faults: Faults, sender: int, receiver: int, time: int) -> bool:
    if faults.period:
        code = arc(faults, time % faults.period * faults.activation.size + sender, receiver)
        listed = faults.listed
        low = 0
        high = listed.size
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if listed[middle] < code else (low, middle)
        if low == listed.size or listed[low] != code:
            return False
    edge = arc(faults, min(sender, receiver), max(sender, receiver))
    return faults.edge_failure == 0 or draw(faults.seed, FAILING, time, edge) >= faults.edge_failure


@helper
def lateness(faults: Faults, sender: int, receiver: int, time: int, stream: int) -> int:
    """How many rounds late a message is, or NEVER. `stream` tells apart the messages
    of one round.
    """
    subject = arc(faults, sender, receiver)
    if faults.loss:
        if faults.burst > 1:
            spell = (
                time + int(faults.burst * draw(faults.seed, PHASING, 0, subject))
            ) // faults.burst
            chance = draw(faults.seed, LOSING, spell, subject)
        else:
            chance = draw(faults.seed + stream, LOSING, time, subject)
        if chance < faults.loss:
            return NEVER
    return (
        int((faults.delay + 1) * draw(joined(faults.seed, stream), DELAYING, time, subject))
        if faults.delay
        else 0
    )


class Sleepers(Record):
    """A step that only the agents who are awake take.

    This process's first agent is `first_agent`.
    """

    faults: Faults
    monitor: Monitor
    first_agent: int
    step: Step


@kernel
def awake_step(op: Sleepers, first: int, last: int, sums: Vector, work: Workspace) -> None:
    start = first
    for agent in range(first, last + 1):
        if agent == last or not is_awake(op.faults, op.first_agent + agent, op.monitor.round):
            if start < agent:
                invoke(op.step, start, agent, sums, work)
            start = agent + 1


class Attendance(Record):
    """Counts the gradients that are taken if the flag is set. `rows` is what each agent's touch."""

    flag: Matrix
    n_gradients: int
    rows: Vector
    has_woken: Integers


@kernel
def attendance_step(op: Attendance, first: int, last: int, sums: Vector, work: Workspace) -> None:
    if op.flag[0, 0]:
        for agent in range(first, last):
            op.has_woken[agent] = 1
            sums[ROWS] += op.rows[agent]
        sums[ROUND_GRADIENTS] += (last - first) * op.n_gradients


class CostLog(Record):
    """The costs of each round that the monitor has logged."""

    costs: Vector


@kernel
def log_costs(log: CostLog, monitor: Monitor) -> int:
    for k in range(N_COSTS):
        log.costs[monitor.logged * N_COSTS + k] = monitor.totals[N_SUMS + k]
    return RUNNING
