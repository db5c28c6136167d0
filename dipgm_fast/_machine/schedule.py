"""Groups compiled steps into phases, and fuses those that can share a strip."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.compiler.records import Record
from dipgm_kernels.runtime import strips
from dipgm_kernels.runtime.machine import Chunks, Lead, Phase, Step

from .._base.checks import Array
from .threads import new_phase

ALWAYS = -1
"""The gate of steps that run in every round."""
_COUNTED = ("exchanges", "stopping exchanges", "gradients", "batches", "minima")


class Stretch(NamedTuple):
    """Phases with their gates, and for each gate the exchanges and gradients that it counts for."""

    phases: list[Phase]
    gates: list[int]
    counts: dict[int, dict[str, int]]


class Schedule:
    """Takes steps in order, and puts a barrier wherever an agent could race with a neighbour."""

    def __init__(
        self, chunks: Chunks, width: int, fetch_halo: Callable[[Iterable[Array]], list[Lead]]
    ) -> None:
        self._chunks = chunks
        self._width = width
        self._fetch_halo = fetch_halo
        self._gate = ALWAYS
        self._stretch = Stretch([], [], {ALWAYS: dict.fromkeys(_COUNTED, 0)})
        self._fused: list[strips.StripStep] = []
        self.wrap: Callable[[Step], Step] | None = None
        """What keeps sleeping agents from taking a step."""
        self._open_phase()

    def _open_phase(self) -> None:
        self._steps: list[Step] = []
        self._leads: list[Lead] = []
        self._written: set[int] = set()
        self._shared: dict[int, Array] = {}

    def _append(self, step: Step, is_for_all: bool = False) -> None:
        self._steps.append(step if self.wrap is None or is_for_all else self.wrap(step))

    def _end_fusion(self) -> None:
        if self._fused:
            fused = strips.Fused(steps=self._fused, width=self._width)
            self._append(Step.bind(strips.fused_step, fused))
            self._fused = []

    def barrier(self, chunks: Chunks | None = None) -> None:
        """End the phase, which then runs over these chunks, or else over those of the agents."""
        self._end_fusion()
        if self._steps:
            exchanges = self._fetch_halo(self._shared.values()) + self._leads
            self._stretch.phases.append(new_phase(self._steps, chunks or self._chunks, exchanges))
            self._stretch.gates.append(self._gate)
        self._open_phase()

    def enter(self, gate: int) -> None:
        """Let the steps from here on run only in the rounds in which this gate is open."""
        if gate != self._gate:
            self.barrier()
            self._gate = gate
            self._stretch.counts.setdefault(gate, dict.fromkeys(_COUNTED, 0))

    def _note_access(self, writes: Sequence[Array], shares: Array | None) -> None:
        if id(shares) in self._written or any(id(matrix) in self._shared for matrix in writes):
            self.barrier()
        self._written.update(map(id, writes))
        if shares is not None:
            self._shared[id(shares)] = shares
            self.count("exchanges")

    def add(
        self,
        function: kernel,
        op: Record,
        writes: Sequence[Array] = (),
        shares: Array | None = None,
        is_for_all: bool = False,
    ) -> None:
        """Add a step that writes those matrices, and reads the neighbours' rows of `shares`."""
        self._note_access(writes, shares)
        self._end_fusion()
        self._append(Step.bind(function, op), is_for_all)

    def add_in_strips(
        self,
        function: kernel,
        op: Record,
        writes: Sequence[Array] = (),
        shares: Array | None = None,
    ) -> None:
        """Add a `StripStep` likewise. It is fused with any that come just before and after it."""
        self._note_access(writes, shares)
        self._fused.append(strips.StripStep.bind(function, op))

    def precede_phase(self, *leads: Lead) -> None:
        """Let one thread call these before the open phase, once the neighbours' rows are there."""
        self._leads += leads

    def count(self, name: str, amount: int = 1) -> None:
        """Note exchanges, gradients or network-wide minima that the steps being added stand for."""
        self._stretch.counts[self._gate][name] += amount

    @property
    def counts(self) -> dict[int, dict[str, int]]:
        return self._stretch.counts

    def take(self) -> Stretch:
        """Return the steps added since the last call."""
        self.barrier()
        taken = self._stretch
        self._stretch = Stretch([], [], {ALWAYS: dict.fromkeys(_COUNTED, 0)})
        return taken
