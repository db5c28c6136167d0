"""Each hot kernel by itself, on one thread, with the bytes that it must read and the flops that it
must do.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import dipgm_fast as dg
from dipgm_fast._communication.communicator import Communicator
from dipgm_fast._communication.processes import Processes
from dipgm_fast._engine.compiled.assembly import Assembly
from dipgm_fast._engine.compiled.operators import add_combination
from dipgm_fast._engine.compiled.round import Round
from dipgm_fast._engine.compiled.run import CompiledRun
from dipgm_fast._engine.context import SolveContext, Start, new_monitor
from dipgm_fast._engine.inner import as_inner
from dipgm_fast._machine.host import Host
from dipgm_fast._model.network import graph_of
from dipgm_fast._model.problem import data_of
from dipgm_fast._rows import grams
from dipgm_fast._rows.passes import Passes

from .workloads import N_AGENTS, PAPER, Case

# A logistic slope: the polynomial and scaling of exp, then the product, the sum and the division.
_FLOPS_PER_SLOPE = 42
CALLS = 100


class Bench:
    """An assembly on one thread, with a matrix of random points and one for the output."""

    def __init__(self, problem: dg.Problem, network: dg.Network, inner: Any = None) -> None:
        processes = Processes()
        processes.place(network, problem.n_agents)
        self.context = SolveContext(
            problem=data_of(problem),
            network=network,
            communicator=Communicator(graph_of(network), dg.Conditions(), processes),
            monitor=new_monitor(0.0),
            n_threads=1,
            inner=as_inner(inner),
            caps=np.zeros(0),
            start=Start(),
        )
        self.assembly = Assembly(self.context)
        self.width = self.assembly.buffers.width
        points = np.random.default_rng(0).normal(size=(N_AGENTS, self.context.smooth.n))
        self.x = self.assembly.buffers.matrix(start=0.1 * points)
        self.out = self.assembly.buffers.matrix()


@dataclasses.dataclass
class HotKernel:
    bench: Bench
    n_bytes: float = 0.0
    flops: float = 0.0

    def __post_init__(self) -> None:
        context = self.bench.context
        self.run = CompiledRun(context, Round(self.bench.assembly, context, self.bench.x, None))
        self()

    @property
    def n_passes(self) -> int:
        return int(self.run.context.monitor.round)

    def __call__(self) -> None:
        """Make CALLS passes over all agents."""
        self.run.context.monitor.logged = 0
        self.run.advance(CALLS, parallel=False)


def gradient(data: str, loss: str) -> HotKernel:
    bench = Bench(*Case(data, loss).built)
    bench.assembly.gradients.add(bench.x, bench.out)
    smooth = bench.context.smooth
    if smooth.has_gram.all():
        stored = 8 * N_AGENTS * grams.packed_size(bench.width)
        return HotKernel(bench, stored + 3 * bench.x.nbytes, 2 * bench.x.size * bench.width)
    rows = smooth.rows
    stored = rows.dense.nbytes + rows.indices.nbytes + rows.values.nbytes + 2 * smooth.target.nbytes
    products = 4 * rows.dense.size + 2 * rows.indices.size + 2 * rows.values.size
    flops = products + _FLOPS_PER_SLOPE * smooth.target.size
    return HotKernel(bench, stored + 2 * bench.x.nbytes, flops)


def mixing() -> HotKernel:
    problem, network = Case("a9a", "squares").built
    bench = Bench(problem, network)
    bench.assembly.exchanges.add(bench.x, bench.out)
    n_rows = 2 * network.n_edges + 2 * N_AGENTS
    return HotKernel(bench, 8 * bench.width * n_rows, 6 * network.n_edges * bench.width)


def update() -> HotKernel:
    bench = Bench(*Case("a9a", "squares").built)
    buffers = bench.assembly.buffers
    terms = [bench.x, buffers.matrix(), buffers.matrix(), bench.x]
    add_combination(bench.assembly.schedule, bench.out, terms).factors[:] = 1.0
    return HotKernel(bench, 4 * bench.x.nbytes, 7 * bench.x.size)


def prox(penalty: Any, inner: Any = None, flops_per_entry: int = 0) -> HotKernel:
    """Inexact ones start cold, as the same argument again would leave a warm one nothing to do."""
    case = Case("a9a", "squares", "general")
    problem, network = case.built
    bench = Bench(problem if penalty is None else problem.with_penalty(penalty), network, inner)
    proxes = bench.assembly.proxes
    v = bench.x
    proxes.add(proxes.op(v, np.full(N_AGENTS, case.tau), bench.out, v))
    kernel = HotKernel(bench, 2 * v.nbytes * bool(flops_per_entry), flops_per_entry * v.size)
    if inner is not None and inner.solver == "cv":
        kernel.n_bytes = case.D.nbytes + 4 * v.nbytes
        n_iterations = bench.context.monitor.n_inner / CALLS
        kernel.flops = n_iterations * (4 * case.D[0].size + 9 * bench.width)
    return kernel


class HotHessian:
    """Of ijcnn1, whose columns are mostly dense. Only products of entries that are not 0 count."""

    def __init__(self) -> None:
        case = Case("ijcnn1", "logistic")
        self._smooth = smooth = data_of(case.built[0]).bound.smooth
        self._passes = Passes(smooth.rows, smooth.n, 1)
        lengths = np.concatenate([np.diff(X.indptr) for X, _ in case.shards])
        self.n_bytes = smooth.rows.dense.nbytes + smooth.rows.indices.nbytes + smooth.weight.nbytes
        self.flops = float((lengths * (lengths + 2)).sum())
        self.n_passes = 0

    def __call__(self) -> None:
        n = self._smooth.n
        host = Host()
        for _ in range(CALLS):
            arguments = self._smooth.weight, np.zeros(0), np.arange(n), 0, np.zeros((n, n))
            host.perform(self._passes.hessian(*arguments))
            self.n_passes += 1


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
