"""Turns recorded operations into the steps of an assembly.

There is one method for each kind of operation. It is given the operation, its output's matrix and
its inputs'. If the steps read the operation's numbers, it returns a function that writes them, so
that the same steps can serve a later solve with other numbers.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from dipgm_kernels.prox.proximal import Proximal
from dipgm_kernels.runtime.machine import Lead
from dipgm_kernels.runtime.strips import Fused, StripStep, fused_step
from dipgm_kernels.solvers import curvature, entrywise, linear, local

from ..._base.checks import Array
from ..._communication.exchanges import N_COST_SLOTS
from ..._communication.faults import seed_of
from ..._communication.faulty_exchanges import FaultyExchanges
from ..._engine.compiled.assembly import Assembly
from ..._engine.compiled.operators import add_combination, new_combination
from ..._engine.context import SolveContext
from ..._machine.lanes import Lanes
from ..._machine.schedule import ALWAYS
from ..operations import Operation, Pass
from ..symbols import Value
from .placement import place_values

Writer = Callable[[Operation], None]


def write_factors(factors: Array, operation: Operation) -> None:
    for k, number in enumerate(operation.numbers):
        factors[:, k] = number
    if operation.unit is not None:
        factors[:, linear.UNIT] = operation.unit


def mark_measures(op: linear.Combination, operation: Operation) -> None:
    """Say whether the stopping test measures this sum, and whether it is the iterate."""
    op.is_measured = operation.unit is not None
    op.is_iterate = operation.home == "x"


def _write_steps(steps: Array, operation: Operation) -> None:
    steps[:] = operation.numbers[0]


def _write_constant(out: Array, operation: Operation) -> None:
    out[:, 0] = operation.numbers[0]


class Translation:
    def __init__(
        self, context: SolveContext, entries: Array | None = None, lanes: Lanes | None = None
    ) -> None:
        self.assembly = Assembly(context, n_cost_slots=N_COST_SLOTS, entries=entries, lanes=lanes)
        self.homes: dict[str, Array] = {}
        """The matrix of each state."""
        self.lipschitz = np.zeros(context.smooth.n_agents)
        """The constants for local problems, which must be set before any numbers are written."""
        self.searched_step: Array | None = None
        """What the last line search has found, if there is one."""
        self._batch_size = context.batch_size
        self._is_quadratic = context.smooth.is_quadratic
        self._most_inner = context.inner.max_iter
        self._seed = seed_of(context.conditions) if context.batch_size else 0
        self._first_agent = context.processes.block.start

    def add_states(self, starts: dict[str, Any]) -> None:
        """Give a matrix to each of these states that has none yet."""
        for name, start in starts.items():
            if name not in self.homes:
                self.homes[name] = self.assembly.buffers.matrix(name, start)

    def add(self, recorded: Pass) -> tuple[dict[Value, Array], list[Writer | None]]:
        """Add a pass to the schedule. Returns its values' matrices, and its operations' writers."""
        assembly = self.assembly
        has_faults = assembly.faulty is not None
        fuses_mixing = not has_faults and assembly.exchanges.works_in_strips
        assembly.timetable.make_room(len(recorded.timed))
        skips_steps = has_faults or bool(recorded.timed)
        matrices = place_values(
            recorded, self.homes, assembly.buffers, self._number_matrix, fuses_mixing, skips_steps
        )
        writers = []
        for operation in recorded.operations:
            inputs = (matrices[value] for value in operation.inputs)
            assembly.schedule.enter(operation.gate)
            # Each other kind of operation has the method of its name below, as "sum" has `_sum`.
            name = "entrywise" if operation.kind in entrywise.FUNCTIONS else operation.kind
            writers.append(getattr(self, f"_{name}")(operation, matrices[operation.out], *inputs))
        assembly.schedule.enter(ALWAYS)
        write_numbers(recorded, writers)
        return matrices, writers

    @property
    def _faulty(self) -> FaultyExchanges:
        assert self.assembly.faulty is not None
        return self.assembly.faulty

    def _new_steps(self) -> Array:
        return np.ones(self.assembly.buffers.n_agents)

    def _number_matrix(self, operation: Operation) -> Array:
        if operation.kind == "timed":
            return self.assembly.timetable.cell(operation.constants)
        is_one = operation.kind == "constant" and operation.is_shared
        return np.zeros((1 if is_one else self.assembly.buffers.n_agents, 1))

    # The agents' own work

    def _constant(self, operation: Operation, out: Array) -> Writer:
        return functools.partial(_write_constant, out)

    def _timed(self, operation: Operation, out: Array) -> None:
        """Its matrix is a view of the timetable."""

    def _sum(self, operation: Operation, out: Array, *terms: Array) -> Writer:
        n_rows = 1 if operation.is_shared else self.assembly.buffers.n_agents
        op = add_combination(self.assembly.schedule, out, terms, n_rows)
        mark_measures(op, operation)
        return functools.partial(write_factors, op.factors)

    def _choice(self, operation: Operation, out: Array, if_set: Array, if_not: Array) -> Writer:
        """Copy a state's value from a block, or from before it, unless it is in place already."""
        n_rows = 1 if operation.is_shared else self.assembly.buffers.n_agents
        factors = np.zeros((n_rows, linear.UNIT + 1))

        def copying(source: Array) -> list[StripStep]:
            op = new_combination(out, [source], factors)
            mark_measures(op, operation)
            is_idle = source is out and not op.is_measured
            return [] if is_idle else [StripStep.bind(linear.combine, op)]

        self._add_choice(operation.constants, out, copying(if_set), copying(if_not))
        return functools.partial(write_factors, factors)

    def _add_choice(
        self, gate: int, out: Array, if_set: list[StripStep], if_not: list[StripStep]
    ) -> None:
        op = entrywise.Choice(flag=self.assembly.timetable.cell(gate), if_set=if_set, if_not=if_not)
        self.assembly.schedule.add_in_strips(entrywise.choose, op, [out])

    def _add_function(self, name: str, out: Array, *operands: Array) -> None:
        is_number = out.shape[1] == 1
        a, b, c = (*operands, *operands, *operands)[:3]
        op = entrywise.Entrywise(
            function=entrywise.FUNCTIONS.index(name),
            out=out,
            a=a,
            b=b,
            c=c,
            n_operands=len(operands),
            n=1 if is_number else self.assembly.buffers.n,
        )
        if is_number:
            alone = Fused(steps=[StripStep.bind(entrywise.entrywise, op)], width=1)
            self.assembly.schedule.add(fused_step, alone)
        else:
            self.assembly.schedule.add_in_strips(entrywise.entrywise, op, [out])

    def _entrywise(self, operation: Operation, out: Array, *operands: Array) -> None:
        self._add_function(operation.kind, out, *operands)

    def _dot(self, operation: Operation, out: Array, *vectors: Array) -> None:
        takes_root = operation.kind == "norm"
        op = entrywise.InnerProduct(out=out, a=vectors[0], b=vectors[-1], takes_root=takes_root)
        self.assembly.schedule.add(entrywise.inner_product_step, op)

    _norm = _dot

    def _evaluate(self, operation: Operation, out: Array, v: Array) -> None:
        add_combination(self.assembly.schedule, out, [v]).factors[0, 0] = 1.0

    def _gradient(self, operation: Operation, out: Array, x: Array) -> None:
        assembly = self.assembly
        sampling = operation.constants
        if self._batch_size is None or not sampling.stream:
            assembly.gradients.add(x, out)
            return
        assembly.gradients.add_from_batches(
            x,
            out,
            is_saga=sampling.is_saga,
            watchers=assembly.watchers,
            seed=self._seed + sampling.stream,
            size=self._batch_size,
            first_agent=self._first_agent,
        )

    def _prox(self, operation: Operation, out: Array, v: Array) -> Writer:
        proxes = self.assembly.proxes
        op = proxes.op(v, self._new_steps(), out, self.homes["x"])
        proxes.add(op)
        return functools.partial(_write_steps, op.steps)

    def _found_prox(self, operation: Operation, out: Array, v: Array, steps: Array) -> None:
        """A prox whose steps are found within the round."""
        proxes = self.assembly.proxes
        op = proxes.op(v, self._new_steps(), out, self.homes["x"])
        self.assembly.schedule.add(curvature.take_steps, curvature.GivenSteps(prox=op, steps=steps))
        proxes.add(op)

    def _diminishing_step(
        self, operation: Operation, out: Array, direction: Array, x: Array
    ) -> Writer:
        buffers = self.assembly.buffers
        first, steps = np.ones((2, buffers.n_agents, 1))
        move = buffers.matrix()
        point = buffers.matrix()
        decay = self.assembly.timetable.cell(operation.constants)
        self._add_function("product", steps, first, decay)
        self._add_function("product", move, steps, direction)
        self._add_function("subtract", point, x, move)
        self._found_prox(operation, out, point, steps)
        return functools.partial(_write_constant, first)

    def _local_minimum(self, operation: Operation, out: Array, centre: Array) -> Writer:
        assembly = self.assembly
        point = assembly.buffers.matrix()
        slope = assembly.buffers.matrix()
        assembly.schedule.count("gradients")
        assembly.gradients.is_probed = True
        op = local.LocalProblem(
            penalties=assembly.proxes.penalties,
            gradient=assembly.gradients.as_step(point, slope),
            lipschitz=self.lipschitz,
            steps=self._new_steps(),
            v=centre,
            start=self.homes["x"],
            point=point,
            slope=slope,
            out=out,
        )
        assembly.schedule.add(local.local_minimum_step, op, [out])
        unused = assembly.buffers.local
        inner_steps = self._new_steps()
        assembly.proxes.last_inner = Proximal(
            penalties=op.penalties, steps=inner_steps, v=slope, x=unused, previous=unused, out=out
        )

        def write(operation: Operation) -> None:
            _write_steps(op.steps, operation)
            inner_steps[:] = 1 / (op.lipschitz + 1 / op.steps)

        return write

    def _new_probe(self) -> curvature.Probe:
        assembly = self.assembly
        assembly.gradients.is_probed = True
        point = assembly.buffers.matrix()
        slope = assembly.buffers.matrix()
        gradient = assembly.gradients.as_step(point, slope)
        return curvature.Probe(gradient=gradient, point=point, slope=slope)

    def _hessian_solve(
        self, operation: Operation, out: Array, x: Array, at_x: Array, v: Array
    ) -> Writer:
        assembly = self.assembly
        op = curvature.HessianSystem(
            probe=self._new_probe(),
            x=x,
            at_x=at_x,
            v=v,
            shifts=self._new_steps(),
            out=out,
            residual=assembly.buffers.matrix(),
            direction=assembly.buffers.matrix(),
            is_quadratic=self._is_quadratic,
            limit=self._most_inner,
        )
        assembly.schedule.add(curvature.hessian_solve_step, op, [out])
        return functools.partial(_write_steps, op.shifts)

    def _backtrack(self, operation: Operation, out: Array, *vectors: Array) -> None:
        assembly = self.assembly
        op = curvature.LineSearch(
            probe=self._new_probe(),
            **dict(zip(("start", "x", "at_x", "base", "direction"), vectors, strict=True)),
            move=assembly.buffers.matrix(),
            share=operation.constants,
            lipschitz=self.lipschitz,
            is_quadratic=self._is_quadratic,
            found=self._new_steps(),
            least=np.zeros(1),
            out=out,
            n=assembly.buffers.n,
        )
        self.searched_step = op.least
        assembly.schedule.add(curvature.line_search_step, op)
        assembly.exchanges.add_minimum(Lead.bind(curvature.find_least_step, op), op.least)
        assembly.schedule.add(curvature.spread_least_step, op, [out])

    # Messages

    def _laplacian(self, operation: Operation, out: Array, x: Array) -> None:
        takes_signs = operation.kind == "signs"
        links, hops, memory, is_skippable, is_number, _ = operation.constants
        weights = None if links is None else links.matrix
        if self.assembly.faulty is None:
            self.assembly.exchanges.add(x, out, weights, takes_signs=takes_signs, hops=hops)
        else:
            self._faulty.exchange(takes_signs, x, out, weights, memory, is_number)
        if is_skippable:
            self.assembly.schedule.enter(ALWAYS)
            zero = new_combination(out, [out], np.zeros((1, linear.UNIT + 1)))
            self._add_choice(operation.gate, out, [], [StripStep.bind(linear.combine, zero)])

    _signs = _pull = _laplacian

    def _push(self, operation: Operation, out: Array, x: Array) -> None:
        if operation.constants.sends_totals:
            message = operation.constants
            self._faulty.collect(x, out, message.links.matrix, message.is_number)
        else:
            self._laplacian(operation, out, x)

    def _encode(self, operation: Operation, out: Array, x: Array) -> None:
        self._faulty.encode(x, out, operation.constants.memory)

    def _trade(self, operation: Operation, out: Array, x: Array) -> Writer:
        rule, shakes_hands = operation.constants
        write_weights = self._faulty.trade(x, out, rule, shakes_hands)
        return lambda operation: write_weights(np.asarray(operation.numbers[0]))


def write_numbers(recorded: Pass, writers: list[Writer | None]) -> None:
    """Put the numbers of a pass into the steps of one that has the same outline."""
    for operation, write in zip(recorded.operations, writers, strict=True):
        if write is not None:
            write(operation)
