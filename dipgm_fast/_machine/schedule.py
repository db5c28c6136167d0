"""Groups compiled steps into phases."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.compiler.records import Record
from dipgm_kernels.runtime.machine import Chunks, Lead, Phase, Step

from .._base.checks import Array
from .threads import new_phase


class Stretch(NamedTuple):
    """Phases, and the exchanges and gradients that they count for."""

    phases: list[Phase]
    counts: dict[str, int]


class Schedule:
    """Steps are added in order, and a barrier is put wherever one agent could race with a
    neighbour.
    """

    def __init__(self, chunks: Chunks, fetch_halo: Callable[[Iterable[Array]], list[Lead]]) -> None:
        self._chunks = chunks
        self._fetch_halo = fetch_halo
        self._counts = {"exchanges": 0, "stopping exchanges": 0, "gradients": 0}
        self._phases: list[Phase] = []
        self.wrap: Callable[[Step], Step] | None = None
        """What keeps sleeping agents from taking a step."""
        self._open_phase()

    def _open_phase(self) -> None:
        self._steps: list[Step] = []
        self._written: set[int] = set()
        self._shared: dict[int, Array] = {}

    def barrier(self, chunks: Chunks | None = None) -> None:
        if self._steps:
            exchanges = self._fetch_halo(self._shared.values())
            self._phases.append(new_phase(self._steps, chunks or self._chunks, exchanges))
        self._open_phase()

    def add(
        self,
        function: kernel,
        op: Record,
        writes: Sequence[Array] = (),
        shares: Array | None = None,
        is_for_all: bool = False,
    ) -> None:
        """Add a step that writes those matrices, and reads the neighbours' rows of `shares`."""
        if id(shares) in self._written or any(id(matrix) in self._shared for matrix in writes):
            self.barrier()
        step = Step.bind(function, op)
        self._steps.append(step if self.wrap is None or is_for_all else self.wrap(step))
        self._written.update(map(id, writes))
        if shares is not None:
            self._shared[id(shares)] = shares
            self.count("exchanges")

    def count(self, name: str, amount: int = 1) -> None:
        """Note exchanges or gradients that the steps being added stand for."""
        self._counts[name] += amount

    @property
    def n_gradients(self) -> int:
        return self._counts["gradients"]

    def take(self) -> Stretch:
        """The steps added since the last call."""
        self.barrier()
        taken, self._phases, self._counts = (
            Stretch(self._phases, self._counts),
            [],
            dict.fromkeys(self._counts, 0),
        )
        return taken
