"""Exchanges over faulty links.

Each agent follows both directions of each of its edges, from the two ends' vectors and the shared
draws. So no state is shared between agents, and a rank needs only its neighbours' rows. Edge e has
channel 2e inwards and 2e + 1 outwards.
"""

from typing import Any

import numba

from ..algebra.draws import COMPRESSING, DISTURBING, draw
from ..algebra.vectors import add_scaled, copy, fill
from ..compiler.jit import Callback, helper, invoke, kernel
from ..compiler.records import Integers, Matrix, Record, Vector
from ..compiler.simd import LANES, at, fma, load, pack, splat, store
from ..runtime.machine import Workspace
from ..runtime.rounds import Monitor
from .compression import Compress
from .faults import BITS, EXCHANGES, NEVER, NUMBERS, Faults, arc, is_awake, is_up, lateness
from .graph import Graph

# Vectors of scratch that a step may use.
N_SCRATCH = 3
_ACKNOWLEDGING = 1 << 20


class Links(Record):
    """One exchange of the round. `graph` weighs the inward arcs, with 0 where there is none."""

    faults: Faults
    monitor: Monitor
    graph: Graph
    agents: Integers
    """The number in the whole network of each row."""
    stream: int
    numbers: float
    bits: float
    """Of one message."""
    counts_as: float
    """Exchanges."""


@helper
def _charge(links: Links, first: int, n_messages: int, sums: Vector) -> None:
    """The chunk that has the network's first agent counts the exchange itself."""
    sums[EXCHANGES] += links.counts_as * (links.agents[first] == 0)
    sums[NUMBERS] += n_messages * links.numbers
    sums[BITS] += n_messages * links.bits


class Gate(Record):
    links: Links
    live: Graph
    """The same graph, with this round's weights."""


@kernel
def gate_step(op: Gate, first: int, last: int, sums: Vector, work: Workspace) -> None:
    """For messages that arrive whole and on time, or not at all."""
    links = op.links
    live = op.live.weights
    faults = links.faults
    graph = links.graph
    time = links.monitor.round
    n_sent = 0
    for agent in range(first, last):
        me = links.agents[agent]
        listens = is_awake(faults, me, time)
        for edge in range(graph.indptr[agent], graph.indptr[agent + 1]):
            other = links.agents[graph.neighbours[edge]]
            weight = graph.weights[edge]
            is_sent = (
                listens
                and weight != 0
                and is_awake(faults, other, time)
                and is_up(faults, other, me, time)
            )
            n_sent += is_sent
            live[edge] = weight * (is_sent and lateness(faults, other, me, time, links.stream) == 0)
    _charge(links, first, n_sent, sums)


class Coder(Record):
    """After a message, the common base moves the share `memory` of the way to it."""

    compress: Compress
    n: int
    memory: float
    dither: Vector
    base: Matrix


@helper
def _encode(
    coder: Coder, row: int, message: Vector, chance: float, out: Vector, scratch: Vector
) -> None:
    """out = the message as it is decoded. It may be the message."""
    n = coder.n
    base = coder.base[row]
    start = int(chance * (coder.dither.size - n))
    for j in range(base.size):
        out[j] = message[j] - base[j]
    invoke(coder.compress, out[:n], coder.dither[start : start + n], scratch[:n])
    add_scaled(out, 1.0, base)


@helper
def _approached(out: Vector, j: int, share: float, target: Vector) -> Any:
    return (
        load(target, j)
        if share == 1
        else fma(splat(share), load(target, j) - load(out, j), load(out, j))
    )


@helper
def _approach(out: Vector, share: float, target: Vector) -> None:
    for j in range(0, out.size, LANES):
        store(out, j, _approached(out, j, share, target))


class Broadcast(Record):
    links: Links
    coder: Coder
    x: Matrix
    out: Matrix


@kernel
def broadcast_step(op: Broadcast, first: int, last: int, sums: Vector, work: Workspace) -> None:
    """When every message arrives, an agent's neighbours all share one base."""
    links = op.links
    seed = links.faults.seed
    time = links.monitor.round
    for agent in range(first, last):
        chance = draw(seed + links.stream, COMPRESSING, time, links.agents[agent])
        _encode(op.coder, agent, op.x[agent], chance, op.out[agent], work.scratch)
        _approach(op.coder.base[agent], op.coder.memory, op.out[agent])


class Channels(Record):
    """`heard` is what each channel's receiver holds. Late messages wait in `flying`, `depth` rows
    to a channel.
    """

    links: Links
    coders: list[Coder]
    """One, or none."""
    noise: Vector
    n: int
    uptake: float
    depth: int
    heard: Matrix
    flying: Matrix
    due: Integers
    """For each row of `flying`, one more than the rounds of its arrival and of its
    acknowledgement's.
    """
    newest: Integers
    """For each channel, one more than the rounds in which its newest arrived and acknowledged
    messages were sent.
    """


class Carry(Callback):
    @staticmethod
    def takes(
        channel: int, sender: int, receiver: int, is_sent: int, message: Vector, scratch: Vector
    ) -> int:
        return 0


@helper
def _receive(op: Channels, channel: int, subject: int, message: Vector) -> None:
    heard = op.heard[channel]
    noise = op.noise
    n = op.n
    uptake = op.uptake
    if noise.size == 0:
        _approach(heard, uptake, message)
        return
    chance = draw(
        op.links.faults.seed + op.links.stream, DISTURBING, op.links.monitor.round, subject
    )
    start = int(chance * (noise.size - n))
    whole = n & -LANES
    for j in range(0, whole, LANES):
        store(
            heard,
            j,
            fma(splat(uptake), load(noise, start + j), _approached(heard, j, uptake, message)),
        )
    if whole < n:
        # The padding gets no noise.
        p = start + whole
        last = pack(
            at(noise, p),
            at(noise, p + 1) if n - whole > 1 else 0.0,
            at(noise, p + 2) if n - whole > 2 else 0.0,
            0.0,
        )
        store(heard, whole, fma(splat(uptake), last, _approached(heard, whole, uptake, message)))


@kernel
def carry(
    op: Channels,
    channel: int,
    sender: int,
    receiver: int,
    is_sent: int,
    message: Vector,
    scratch: Vector,
) -> int:
    """One round of a channel. The message becomes what is decoded. Returns whether a newer one has
    arrived.
    """
    links = op.links
    depth = op.depth
    newest = op.newest
    faults = links.faults
    time = links.monitor.round
    subject = arc(links.faults, sender, receiver)
    late = answered = NEVER
    if is_sent:
        late = lateness(faults, sender, receiver, time, links.stream)
        if len(op.coders):
            chance = draw(faults.seed + links.stream, COMPRESSING, time, sender)
            _encode(op.coders[0], channel, message, chance, message, scratch)
            if late < NEVER:
                answered = late + lateness(
                    faults, receiver, sender, time + late, links.stream + _ACKNOWLEDGING
                )
    if depth == 0:
        if late == 0:
            _receive(op, channel, subject, message)
            newest[2 * channel] = time + 1
        if answered == 0:
            _approach(op.coders[0].base[channel], op.coders[0].memory, message)
        return late == 0
    top = channel * depth
    place = time % depth
    op.due[2 * (top + place)] = time + 1 + late
    op.due[2 * (top + place) + 1] = time + 1 + answered
    if late < NEVER:
        _approach(op.flying[top + place], 1.0, message)
    is_fresh = False
    for age in range(depth):
        row = top + place - age + (depth if age > place else 0)
        sent = time + 1 - age
        if op.due[2 * row] == time + 1 and sent > newest[2 * channel]:
            _receive(op, channel, subject, op.flying[row])
            newest[2 * channel] = sent
            is_fresh = True
        if op.due[2 * row + 1] == time + 1 and sent > newest[2 * channel + 1]:
            copy(op.coders[0].base[channel], op.flying[row])
            newest[2 * channel + 1] = sent
    return is_fresh


class Mixing(Record):
    """out_i = Σ_j w_ij (x_i − what has just come from j), or the sum of the signs of those
    differences.
    """

    channels: Channels
    carry: Carry
    follows_own: bool
    """Whether x_i is taken as j decodes it, which keeps the sum over all agents at 0."""
    takes_signs: bool
    x: Matrix
    out: Matrix


@kernel
def mixing_step(op: Mixing, first: int, last: int, sums: Vector, work: Workspace) -> None:
    links = op.channels.links
    width = op.x.shape[1]
    faults = links.faults
    graph = links.graph
    time = links.monitor.round
    n_sent = 0
    coming = work.scratch[:width]
    going = work.scratch[width : 2 * width]
    scratch = work.scratch[2 * width :]
    for agent in range(first, last):
        me = links.agents[agent]
        out = op.out[agent]
        listens = is_awake(faults, me, time)
        fill(out, 0.0)
        for edge in range(graph.indptr[agent], graph.indptr[agent + 1]):
            row = graph.neighbours[edge]
            weight = graph.weights[edge]
            other = links.agents[row]
            own = op.x[agent]
            message = op.x[row]
            is_sent = (
                listens
                and weight != 0
                and is_awake(faults, other, time)
                and is_up(faults, other, me, time)
            )
            n_sent += is_sent
            if is_sent and len(op.channels.coders):
                copy(coming, message)
                copy(going, own)
                message = coming
                own = going
            is_fresh = invoke(op.carry, 2 * edge, other, me, int(is_sent), message, scratch)
            if op.follows_own:
                invoke(op.carry, 2 * edge + 1, me, other, int(is_sent), own, scratch)
            heard = op.channels.heard[2 * edge]
            if is_fresh and listens and op.takes_signs:
                for j in range(width):
                    out[j] += (1.0 if own[j] > heard[j] else 0.0) - (
                        1.0 if own[j] < heard[j] else 0.0
                    )
            elif is_fresh and listens:
                for j in range(0, width, LANES):
                    store(out, j, fma(splat(weight), load(own, j) - load(heard, j), load(out, j)))
    _charge(links, first, n_sent, sums)


class Trade(Record):
    """An agent sends of_sent·(its last message) + of_heard·(what it holds from there) + w_ij·x_i.

    out_i = Σ_j of_sent·sent + gain·heard. A sleeping agent's messages wait for it.
    """

    channels: Channels
    carry: Carry
    of_sent: float
    of_heard: float
    gain: float
    lag: int
    """1 if the messages are those of the agents that were awake in the round before."""
    is_mutual: bool
    """Whether a message depends on those that came the other way, which must then be followed too.
    """
    shakes_hands: bool
    """Whether the weight takes a number from each end, so that messages hold only that until one
    has come back.
    """
    sent: Matrix
    x: Matrix
    out: Matrix


@helper
def _compose(op: Trade, channel: int, sender: int, weight: float, message: Vector) -> None:
    """Write the sender's next message on this channel, and note it as the last one sent."""
    back = channel ^ 1
    last_sent = op.sent[channel]
    held = op.channels.heard[back]
    x = op.x[sender]
    of_sent = op.of_sent
    of_heard = op.of_heard
    awaits_handshake = op.shakes_hands and not op.channels.newest[2 * back]
    factor = 0.0 if awaits_handshake else weight
    for j in range(message.size):
        message[j] = last_sent[j] = of_sent * last_sent[j] + of_heard * held[j] + factor * x[j]


@kernel
def trade_step(op: Trade, first: int, last: int, sums: Vector, work: Workspace) -> None:
    channels = op.channels
    width = op.x.shape[1]
    of_sent = op.of_sent
    gain = op.gain
    links = channels.links
    sent = op.sent
    heard = channels.heard
    faults = links.faults
    graph = links.graph
    time = links.monitor.round
    n_sent = 0
    coming = work.scratch[:width]
    going = work.scratch[width : 2 * width]
    scratch = work.scratch[2 * width :]
    for agent in range(first, last):
        me = links.agents[agent]
        out = op.out[agent]
        has_spoken = op.is_mutual and is_awake(faults, me, time - op.lag)
        fill(out, 0.0)
        for edge in range(graph.indptr[agent], graph.indptr[agent + 1]):
            row = graph.neighbours[edge]
            weight = graph.weights[edge]
            inward = 2 * edge
            outward = 2 * edge + 1
            other = links.agents[row]
            is_open = weight != 0 and is_up(faults, other, me, time)
            comes = is_open and is_awake(faults, other, time - op.lag)
            goes = is_open and has_spoken
            if comes:
                _compose(op, inward, numba.int64(row), weight, coming)
            if goes:
                _compose(op, outward, agent, weight, going)
            n_sent += comes
            invoke(op.carry, inward, other, me, int(comes), coming, scratch)
            if op.is_mutual:
                invoke(op.carry, outward, me, other, int(goes), going, scratch)
            last_sent = sent[outward]
            held = heard[inward]
            for j in range(width):
                out[j] += of_sent * last_sent[j] + gain * held[j]
    _charge(links, first, n_sent, sums)
