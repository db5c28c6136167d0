"""Decides where each value of a pass is held, so that a round touches little memory."""

from collections.abc import Callable

from ..._base.checks import Array
from ..._machine.buffers import Buffers
from ..operations import Operation, Pass
from ..symbols import Value

# Neighbours read what these are given, so to reuse its buffer would cost a barrier.
_EXCHANGES = frozenset(("laplacian", "signs", "pull", "push", "trade"))
# The answer and its subgradient are read from the first input and the output of these.
_PENALISED = frozenset(("prox", "found_prox", "diminishing_step", "local_minimum"))
# These can be fused with the sums that follow them.
_MIXING = frozenset(("laplacian", "pull", "push"))


def _pinned(operations: list[Operation]) -> set[Value]:
    """Return the values whose buffers must not be used again within the pass."""
    pinned = set()
    for operation in operations:
        if operation.kind in _EXCHANGES or operation.kind in _PENALISED:
            pinned.add(operation.inputs[0])
        if operation.kind in _PENALISED:
            pinned.add(operation.out)
    return pinned


def _is_local(recorded: Pass, position: int, last_use: int, sent_states: set[str]) -> bool:
    """Whether only the sums that directly follow an exchange read its result.

    A sum that overwrites a state which neighbours read comes after a barrier, in another strip.
    """
    readers = recorded.operations[position + 1 : last_use + 1]
    gate = recorded.operations[position].gate
    return all(
        one.kind == "sum" and one.gate == gate and one.home not in sent_states for one in readers
    )


def place_values(
    recorded: Pass,
    homes: dict[str, Array],
    buffers: Buffers,
    number_matrix: Callable[[Operation], Array],
    fuses_mixing: bool,
    skips_steps: bool,
) -> dict[Value, Array]:
    """Return the matrix of each value. `homes` has those of the states.

    Where agents sleep or blocks are skipped, a pinned value must outlast the steps that do run, and
    so takes a buffer of its own.
    """
    operations = recorded.operations
    matrices = {value: homes[name] for value, name in recorded.firsts.items()}
    pinned = _pinned(operations) | recorded.firsts.keys()
    pinned |= {one.out for one in operations if one.home or one.is_number or one.kind == "evaluate"}
    sent = {one.inputs[0] for one in operations if one.kind in _EXCHANGES}
    sent_states = {name for value, name in recorded.firsts.items() if value in sent}
    last_use = {value: k for k, one in enumerate(operations) for value in one.inputs}
    spare: list[Array] = []
    for position, operation in enumerate(operations):
        out = operation.out
        freed = [
            matrices[value]
            for value in dict.fromkeys(operation.inputs)
            if value not in pinned and last_use[value] == position and len(matrices[value])
        ]
        may_overwrite = operation.kind in ("sum", "choice") and not (skips_steps and out in pinned)
        may_be_local = fuses_mixing and operation.kind in _MIXING and out not in pinned
        if operation.home:
            matrices[out] = homes[operation.home]
        elif operation.is_number:
            matrices[out] = number_matrix(operation)
        elif may_be_local and _is_local(recorded, position, last_use.get(out, 0), sent_states):
            matrices[out] = buffers.local
        elif may_overwrite and freed:
            matrices[out] = freed.pop()
        elif spare and out not in pinned:
            matrices[out] = spare.pop()
        else:
            matrices[out] = buffers.matrix()
        spare += freed
    return matrices
