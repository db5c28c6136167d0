"""What each MPI rank measures: python -m bench.on_ranks NAME. Rank 0 prints the figure as JSON."""

import functools
import json
import sys
import time
import tracemalloc
from typing import Any

import numpy as np
from mpi4py import MPI

import dipgm_fast as dg
from dipgm_fast import mpi
from dipgm_fast._communication.job import joined

from .timing import best_times
from .workloads import N_AGENTS, Case

WORLD = MPI.COMM_WORLD
CASE = Case("covtype", "logistic")
NETWORK = dg.Network.random(N_AGENTS, 0.1)


def _solver(comm: Any) -> Any:
    problem = dg.Problem(
        CASE.shards[mpi.block(N_AGENTS, comm)], dg.Logistic(), dg.L1(CASE.weight), CASE.l2
    )
    return functools.partial(
        mpi.solve, problem, NETWORK, "dipgm", comm=comm, tol=0, max_iter=500, n_threads=1
    )


def speedup() -> float:
    """All ranks against rank 0 alone, in turns. The others sleep meanwhile, since waiting in MPI
    would spin.
    """
    alone = _solver(MPI.COMM_SELF)
    shared = _solver(WORLD)
    times = []
    for _ in range(20):
        seconds = alone().seconds if WORLD.rank == 0 else 0.0
        arrived = WORLD.Ibarrier()
        while not arrived.Test():
            time.sleep(0.01)
        times.append((seconds, shared().seconds))
    one, many = np.min(times, axis=0)
    return float(one / many)


def memory() -> int:
    _solver(WORLD)(max_iter=2)
    tracemalloc.start()
    _solver(WORLD)(max_iter=20)
    return WORLD.allreduce(tracemalloc.get_traced_memory()[1], MPI.MAX)


def exchange() -> dict[str, float]:
    """Rows of 56 numbers between the two rails of a ladder, and the all-reduce that
    ends a round.
    """
    figures = {}
    totals = np.zeros(8)

    def microseconds(leads: list[Any]) -> float:
        function, record = leads[0].source
        return round(best_times(lambda: [function(record, 1) for _ in range(1000)])[0] * 1e3, 1)

    for n_rows in (1, 25, 1000):
        with joined(WORLD) as ranks:
            ranks.place(dg.Network.grid(2, n_rows), n_rows)
            figures[f"{n_rows} row{'s' * (n_rows > 1)}"] = microseconds(
                ranks.fetch_halo([np.zeros((2 * n_rows, 56))])
            )
    with joined(WORLD) as ranks:
        return figures | {"all-reduce": microseconds(ranks.all_reduce(totals))}


if __name__ == "__main__":
    figure = globals()[sys.argv[1]]()
    if WORLD.rank == 0:
        print(json.dumps(figure))
