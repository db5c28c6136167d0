"""Each hot kernel by itself, on one thread, with the bytes that it must read and the flops that it
must do.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from dipgm_kernels.solvers import linear

import dipgm_fast as dg
from dipgm_fast._binding import grams
from dipgm_fast._binding.passes import Passes
from dipgm_fast._communication.communicator import Communicator
from dipgm_fast._communication.processes import Processes
from dipgm_fast._engine.compiled.assembly import Assembly
from dipgm_fast._engine.compiled.run import CompiledRun
from dipgm_fast._engine.inner import as_inner
from dipgm_fast._engine.setting import Setting, Start, new_monitor
from dipgm_fast._model.network import graph_of
from dipgm_fast._model.problem import parts_of

from .workloads import N_AGENTS, PAPER, Case

# A logistic slope: the polynomial and scaling of exp, then the product, the sum and the division.
_FLOPS_PER_SLOPE = 42
CALLS = 100


@dataclasses.dataclass
class HotKernel:
    assembly: Assembly
    n_bytes: float = 0.0
    flops: float = 0.0

    def __post_init__(self) -> None:
        self.run = CompiledRun(self.assembly, self.assembly.buffers.matrix(), None)
        self()

    def __call__(self) -> None:
        """CALLS passes over all agents."""
        self.run.setting.monitor.logged = 0
        self.run.advance(CALLS, parallel=False)


def _prepare(
    problem: dg.Problem, network: dg.Network, inner: Any = None
) -> tuple[Assembly, Any, Any]:
    processes = Processes()
    processes.place(network, problem.n_agents)
    assembly = Assembly(
        Setting(
            parts_of(problem),
            network,
            Communicator(graph_of(network), dg.Conditions(), processes),
            new_monitor(0.0),
            1,
            as_inner(inner),
            np.zeros(0),
            Start(),
        )
    )
    return (
        assembly,
        assembly.buffers.matrix(
            start=0.1 * np.random.default_rng(0).normal(size=(N_AGENTS, assembly.setting.smooth.n))
        ),
        assembly.buffers.matrix(),
    )


def gradient(data: str, loss: str) -> HotKernel:
    assembly, x, out = _prepare(*Case(data, loss).built)
    assembly.operators.add_gradient(x, out)
    rows = assembly.setting.smooth.rows
    if assembly.setting.smooth.has_gram.all():
        return HotKernel(
            assembly,
            8 * N_AGENTS * grams.packed_size(assembly.buffers.width) + 3 * x.nbytes,
            2 * x.size * assembly.buffers.width,
        )
    stored = (
        rows.dense.nbytes
        + rows.indices.nbytes
        + rows.values.nbytes
        + 2 * assembly.setting.smooth.target.nbytes
    )
    products = 4 * rows.dense.size + 2 * rows.indices.size + 2 * rows.values.size
    return HotKernel(
        assembly,
        stored + 2 * x.nbytes,
        products + _FLOPS_PER_SLOPE * assembly.setting.smooth.target.size,
    )


def mixing() -> HotKernel:
    problem, network = Case("a9a", "squares").built
    assembly, x, out = _prepare(problem, network)
    assembly.exchanges.add(x, out)
    return HotKernel(
        assembly,
        8 * assembly.buffers.width * (2 * network.n_edges + 2 * N_AGENTS),
        6 * network.n_edges * assembly.buffers.width,
    )


def update() -> HotKernel:
    assembly, x, out = _prepare(*Case("a9a", "squares").built)
    terms = {"a": x, "b": assembly.buffers.matrix(), "c": assembly.buffers.matrix(), "d": x}
    op = linear.Combination(
        out=out, **terms, factors=np.ones((1, 4)), unit=np.zeros(0), is_iterate=False
    )
    assembly.schedule.add(linear.combine_step, op)
    return HotKernel(assembly, 4 * x.nbytes, 7 * x.size)


def prox(penalty: Any, inner: Any = None, flops_per_entry: int = 0) -> HotKernel:
    """Inexact ones start cold, since the same argument again would leave a warm one
    nothing to do.
    """
    case = Case("a9a", "squares", "general")
    problem, network = case.built
    assembly, v, out = _prepare(
        problem if penalty is None else problem.with_penalty(penalty), network, inner
    )
    assembly.operators.add_prox(assembly.operators.prox_op(v, np.full(N_AGENTS, case.tau), out, v))
    kernel = HotKernel(assembly, 2 * v.nbytes * bool(flops_per_entry), flops_per_entry * v.size)
    if inner is not None and inner.solver == "cv":
        kernel.n_bytes = case.D.nbytes + 4 * v.nbytes
        kernel.flops = (
            assembly.setting.monitor.n_inner
            / CALLS
            * (4 * case.D[0].size + 9 * assembly.buffers.width)
        )
    return kernel


class HotHessian:
    """Of ijcnn1, whose columns are mostly dense. Only products of entries that are not 0 count."""

    def __init__(self) -> None:
        case = Case("ijcnn1", "logistic")
        self._smooth = smooth = parts_of(case.built[0]).bound.smooth
        self._passes, lengths = (
            Passes(smooth.rows, smooth.n, 1),
            np.concatenate([np.diff(X.indptr) for X, _ in case.shards]),
        )
        self.n_bytes = smooth.rows.dense.nbytes + smooth.rows.indices.nbytes + smooth.weight.nbytes
        self.flops = float((lengths * (lengths + 2)).sum())

    def __call__(self) -> None:
        for _ in range(CALLS):
            self._passes.hessian(self._smooth.weight, np.arange(self._smooth.n))


_GROUPS = [range(start, start + 3) for start in range(0, 121, 3)]
KERNELS: dict[str, Callable[[], HotKernel | HotHessian]] = {
    **{
        f"gradient-{data}-{loss}": functools.partial(gradient, data, loss)
        for loss in ("squares", "logistic")
        for data in PAPER
    },
    "hessian": HotHessian,
    "mixing": mixing,
    "update": update,
    "prox-l1": lambda: prox(dg.L1(0.01), flops_per_entry=5),
    "prox-cv-loop": lambda: prox(None, dg.Inner(1e-8, "cv")),
    "prox-dual-solver": lambda: prox(None, dg.Inner(1e-6, warm=False)),
    "prox-groups": lambda: prox(dg.GroupLasso(_GROUPS, 0.01)),
    "prox-linf": lambda: prox(dg.LInf(1.0)),
    "prox-fused": lambda: prox(dg.FusedLasso(0.01, 0.5)),
    "prox-oscar": lambda: prox(dg.OSCAR(0.01, 0.001)),
}
