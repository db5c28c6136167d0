"""Builds the run of a traced method, from the round of an earlier solve where one will do.

Tuning, seeds and warm restarts are thousands of short solves, and to assemble a round takes as long
as hundreds of small ones. So a problem keeps the rounds of its last solves. If a method's equations
come out the same but for their numbers, only those are written anew. If a built-in method is given
the same arguments again, it is not even traced.
"""

import functools
import os
from collections.abc import Callable
from typing import Any

from dipgm_kernels.solvers.entrywise import FUNCTIONS

from .._base.checks import Array
from .._base.warnings import warn
from .._engine.compiled.carrying import Carrier, carried_names
from .._engine.compiled.narrowing import live_entries
from .._engine.compiled.round import Round
from .._engine.compiled.run import CompiledRun, expect_contraction
from .._engine.context import AT_ZERO, SolveContext
from .._engine.fingerprint import digest, smooth_digest
from .ops import Ops
from .steps.lanes import LaneTranslation, lanes_for
from .steps.translation import Translation, write_numbers
from .trace import Equations, Trace, starts_in

# A problem keeps at most so many rounds, which is enough for a comparison of many methods.
_MOST_KEPT = 16
# Together they hold at most this much. Larger rounds take so long that assembly does not matter.
_MOST_KEPT_BYTES = 2**25
_MAY_MOVE_ZEROS = frozenset(FUNCTIONS) - {"product", "sqrt", "absolute", "sign"}


class _Compiled:
    """A method's set-up and round as steps, and what they were made for."""

    def __init__(
        self, context: SolveContext, equations: Equations, translation: Translation
    ) -> None:
        assembly = translation.assembly
        translation.lipschitz[:] = equations.lipschitz
        translation.add_states(starts_in(context, equations.starts))
        _, self._set_up_writers = translation.add(equations.set_up)
        self._set_up = assembly.schedule.take()
        if equations.counts_each_message:
            assembly.use_faulty_exchanges()
        _, self._round_writers = translation.add(equations.round)
        homes = translation.homes
        self._translation = translation
        self._round = Round(
            assembly,
            context,
            homes["x"],
            homes.get("dual"),
            n_concurrent=equations.round.n_concurrent(),
        )
        self._outline = equations.outline()
        self._carried = carried_names(context, assembly.buffers)
        self.n_bytes = assembly.buffers.n_bytes
        self._rows = context.smooth.rows
        self._choices = _choices(context)
        self._adopt(equations)
        self.arguments: tuple[Any, ...] | None = None
        """Those for which the equations were traced, if they depend on nothing else."""
        self.traffic: dict[str, Any] = {}
        """The communicator's state after that trace."""

    def _adopt(self, equations: Equations) -> None:
        self.equations = equations
        self._round.assembly.timetable.numbers = [timed.values for timed in equations.round.timed]

    def suits(self, context: SolveContext) -> bool:
        return context.smooth.rows is self._rows and _choices(context) == self._choices

    def can_run(self, equations: Equations, entries: Array | None) -> bool:
        if entries is not self._round.assembly.entries:
            return False
        return equations is self.equations or equations.outline() == self._outline

    def rebind(self, context: SolveContext, equations: Equations) -> None:
        translation = self._translation
        translation.assembly.rebind(context)
        is_at_zero = context.start is AT_ZERO and not any(equations.starts.values())
        starts = {} if is_at_zero else starts_in(context, equations.starts)
        for name, start in starts.items():
            if start is not None:
                translation.assembly.buffers.write(translation.homes[name], start)
        if equations is not self.equations:
            translation.lipschitz[:] = equations.lipschitz
            write_numbers(equations.set_up, self._set_up_writers)
            write_numbers(equations.round, self._round_writers)
            self._adopt(equations)

    def start(self, context: SolveContext, identity: Callable[[], Any]) -> CompiledRun:
        """Take a warm start's states or else run the set-up, and return the run that is ready."""
        equations = self.equations
        assembly = self._round.assembly
        carrier = None
        if self._carried:
            carrier = Carrier(context, assembly.buffers, self._carried, identity())
        if not (carrier and carrier.take_start()):
            assembly.execute(self._set_up, context)
        expect_contraction(context, equations.shortest_step)
        run = CompiledRun(context, self._round)
        run.searched_step = self._translation.searched_step
        run.tau = None if equations.tau is None else equations.tau.copy()
        run.beta = equations.beta
        run.equations = equations.digest
        run.carrier = carrier
        return run


def _choices(context: SolveContext) -> tuple[Any, ...]:
    """Return what an assembly rests on, besides the problem and the method's equations."""
    has_reference = context.x_ref is not None
    faults = (context.conditions, context.batch_size)
    # Work arrays in scratch files are the same memory in a forked child and in its parent.
    owner = context.smooth.storage.folder and os.getpid()
    return context.graph, context.n_threads, context.inner, faults, has_reference, owner


def _arguments(context: SolveContext) -> tuple[Any, ...] | None:
    """Return all else that a built-in method's equations rest on, if it is easy to compare."""
    options = context.options
    are_plain = set(map(type, options.values())) <= {int, float, str}
    if context.caps.size or not are_plain or context.tau_of_round is not None:
        return None
    steps = (
        None if context.tau is None else context.tau.tobytes(),
        context.beta,
        context.beta_factor,
    )
    start = (context.start.x is None, context.start.dual is None)
    return steps, start, repr(options), context.smooth.curvature_mark


def _entries(context: SolveContext, equations: Equations) -> Array | None:
    if equations.counts_each_message or any(equations.starts.values()):
        return None
    entries = live_entries(context)
    operations = (*equations.set_up.operations, *equations.round.operations)
    if entries is None or any(one.kind in _MAY_MOVE_ZEROS for one in operations):
        return None
    return entries


def _new_translation(
    context: SolveContext, equations: Equations, entries: Array | None
) -> Translation:
    lanes = lanes_for(context, equations) if entries is None else None
    return Translation(context, entries) if lanes is None else LaneTranslation(context, lanes)


def _identity(name: str, context: SolveContext, equations: Equations, is_own: bool) -> list[Any]:
    """Return what must be equal, besides the network, for one run to go on from another's states.

    The built-in methods hold their trackers as duals, which stay valid when data or steps change.
    A user's method may not, so it needs equal equations and, if it starts from a gradient, data.
    """
    if not is_own:
        options = sorted(context.options.items())
        return [name, digest(options) if options else ""]
    starts_from_data = any(one.kind == "gradient" for one in equations.set_up.operations)
    return [equations.digest, smooth_digest(context.smooth) if starts_from_data else ""]


def _keep(kept: dict[Any, Any], key: Any, compiled: _Compiled) -> None:
    """Each step is atomic, as other threads may be solving the same problem."""
    kept[key] = compiled
    n_bytes = 0
    for count, (other_key, other) in enumerate(reversed(list(kept.items()))):
        n_bytes += other.n_bytes
        if count >= _MOST_KEPT or n_bytes > _MOST_KEPT_BYTES:
            kept.pop(other_key, None)


def build_run(
    name: str, function: Callable[..., Any], context: SolveContext, is_own: bool
) -> CompiledRun:
    """Return the run of a function of `ops`. A user's own is always traced, and checked."""
    kept = context.problem.bound.kept_rounds
    # A round is taken out while it is in use, so that no other solve can share its vectors.
    compiled: _Compiled | None = kept.pop(function, None) if context.processes.is_local else None
    if compiled is not None and not compiled.suits(context):
        compiled = None

    arguments = None if is_own else _arguments(context)
    translation = None
    if compiled is not None and arguments is not None and arguments == compiled.arguments:
        equations = compiled.equations
        traffic = compiled.traffic
        context.communicator.restore(traffic)
    else:
        trace = Trace(name, context, is_checked=is_own)
        ops = Ops(trace)
        lipschitz = ops.lipschitz
        function(ops, **context.options)
        equations = trace.equations(lipschitz)
        traffic = context.communicator.state()
        translation = trace.translation
    if context.processes.rank == 0 and context.monitor.round == 0:
        for message, category in dict.fromkeys(equations.warnings):
            warn(message, category)

    entries = _entries(context, equations)
    if translation is not None:
        compiled = _Compiled(context, equations, translation)
    elif compiled is not None and compiled.can_run(equations, entries):
        compiled.rebind(context, equations)
    else:
        compiled = _Compiled(context, equations, _new_translation(context, equations, entries))
    compiled.arguments = arguments
    compiled.traffic = traffic

    run = compiled.start(context, functools.partial(_identity, name, context, equations, is_own))
    run.is_proven = not (is_own or context.disturbances)
    if translation is None and context.processes.is_local and compiled.n_bytes <= _MOST_KEPT_BYTES:
        run.release = functools.partial(_keep, kept, function, compiled)
    return run
