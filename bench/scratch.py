"""Fits whose rows are in files, beside the same fits in memory.

`python -m bench.scratch` prints the ratios. `python -m bench.scratch GIGABYTES FOLDER` instead fits
that much data once, and prints its time and its peak of private memory, on Linux.
"""

import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import dipgm_fast as dg

from .timing import best_times

N_ROWS = 20_000
N_COLUMNS = 100


def _shards(n_agents: int) -> Iterator[tuple[Any, Any]]:
    rng = np.random.default_rng(0)
    truth = np.linspace(-0.3, 0.3, N_COLUMNS)
    for _ in range(n_agents):
        X = rng.standard_normal((N_ROWS, N_COLUMNS), np.float32)
        yield X, X @ truth > rng.logistic(size=N_ROWS)


def _fit(shards: Any, method: str, scratch: Any) -> dg.Result:
    problem = dg.Problem(shards, dg.Logistic(), dg.L1(1e-4), scratch=scratch)
    return dg.solve(problem, dg.Network.exponential(problem.n_agents), method)


def slowdown(method: str) -> float:
    """Return the time of building and solving with `scratch`, over that without."""
    shards = list(_shards(20))
    with tempfile.TemporaryDirectory() as folder:
        mapped, held = best_times(
            lambda: _fit(shards, method, folder), lambda: _fit(shards, method, None), repeats=3
        )
    return mapped / held


def _private_bytes() -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith("RssAnon"))


def fit_large(gigabytes: float, folder: str) -> None:
    seen = []

    def watch() -> None:
        while True:
            seen.append(_private_bytes())
            time.sleep(0.02)

    threading.Thread(target=watch, daemon=True).start()
    began = time.perf_counter()
    result = _fit(_shards(round(gigabytes * 1e9 / (8 * N_ROWS * N_COLUMNS))), "auto", folder)
    print(
        f"{result}\n{time.perf_counter() - began:.0f} s, of which {result.seconds:.0f} s to solve"
    )
    print(f"private memory: {max(seen) / 1e9:.2f} GB")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        fit_large(float(sys.argv[1]), sys.argv[2])
    else:
        for name in ("auto", "dipgm"):
            print(f"{name}: {slowdown(name):.2f} times as long as in memory")
