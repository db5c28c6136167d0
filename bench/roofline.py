"""python -m bench.roofline: how near each hot kernel is to what one core of this machine can read
and compute, and each shape's round to what all cores can read.
"""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import scipy.sparse as sp
from dipgm_kernels.compiler.shuffles import total
from dipgm_kernels.compiler.simd import fma, load, splat
from tabulate import tabulate

from dipgm_fast._machine.aligned import aligned_zeros
from dipgm_fast._machine.threads import usable_threads

from .hot_kernels import CALLS, KERNELS
from .shapes import SHAPES
from .timing import best_times
from .workloads import describe_data

_FMA_TURNS = 400_000


@numba.njit(nogil=True)
def _read(values: Any, passes: int) -> float:
    a = b = c = d = e = f = g = h = splat(0.0)
    for _ in range(passes):
        for p in range(0, values.size - 31, 32):
            a = a + load(values, p)
            b = b + load(values, p + 4)
            c = c + load(values, p + 8)
            d = d + load(values, p + 12)
            e = e + load(values, p + 16)
            f = f + load(values, p + 20)
            g = g + load(values, p + 24)
            h = h + load(values, p + 28)
    return total(a + b + c + d + e + f + g + h)


@numba.njit(nogil=True)
def multiply_and_add(turns: int, x: float = 0.5) -> float:
    """Ten independent chains, which is 80 flops a turn."""
    k = splat(x)
    a = splat(1.0)
    b = splat(2.0)
    c = splat(3.0)
    d = splat(4.0)
    e = splat(5.0)
    f = splat(6.0)
    g = splat(7.0)
    h = splat(8.0)
    i = splat(9.0)
    j = splat(10.0)
    for _ in range(turns):
        a = fma(a, k, k)
        b = fma(b, k, k)
        c = fma(c, k, k)
        d = fma(d, k, k)
        e = fma(e, k, k)
        f = fma(f, k, k)
        g = fma(g, k, k)
        h = fma(h, k, k)
        i = fma(i, k, k)
        j = fma(j, k, k)
    return total(a + b + c + d + e + f + g + h + i + j)


def measure(name: str) -> dict[str, Any] | None:
    """The bandwidth is that of reading as many bytes as the kernel does, so it is of the same level
    of cache.
    """
    kernel = KERNELS[name]()
    if not kernel.flops:
        return None
    values = aligned_zeros(int(kernel.n_bytes) // 8)
    values += 1
    reading = functools.partial(_read, values, CALLS)
    computing = functools.partial(multiply_and_add, _FMA_TURNS, 0.5)
    own, read, computed = best_times(kernel, reading, computing, repeats=15)
    flop_rate = 80 * _FMA_TURNS / computed
    limits = {"bandwidth": read / CALLS, "FMA": kernel.flops / flop_rate}
    return {
        "kernel": name,
        "µs": 1e6 * own / CALLS,
        "kB": kernel.n_bytes / 1e3,
        "kflop": kernel.flops / 1e3,
        "machine GB/s": kernel.n_bytes * CALLS / read / 1e9,
        "machine Gflop/s": flop_rate / 1e9,
        "limit": max(limits, key=limits.__getitem__),
        "% of limit": 100 * max(limits.values()) * CALLS / own,
    }


def measure_shape(name: str) -> dict[str, Any]:
    """The limit of a round is the time to read the rows once, and to read and write three matrices.

    It is taken on all threads, over one array of that many bytes.
    """
    shape = SHAPES[name]()
    matrices = [X for X, _ in shape.shards]
    of_rows = sum(12 * X.nnz if sp.issparse(X) else X.nbytes for X in matrices)
    n_used = np.count_nonzero(sum(abs(X).sum(axis=0) for X in matrices))
    of_state = 3 * 8 * len(matrices) * n_used
    n_threads = usable_threads(None)
    parts = aligned_zeros(n_threads, (of_rows + of_state) // 8 // n_threads + 32) + 1
    with ThreadPoolExecutor(n_threads) as pool:
        own, read = best_times(
            shape.ours, lambda: list(pool.map(_read, parts, [shape.n_rounds] * n_threads))
        )
    limit = read * (of_rows + 2 * of_state) / (of_rows + of_state)
    return {
        "shape": name,
        "µs": 1e6 * own / shape.n_rounds,
        "limit, µs": 1e6 * limit / shape.n_rounds,
        "% of limit": 100 * limit / own,
    }


if __name__ == "__main__":
    print(describe_data())
    print(
        tabulate(
            filter(None, map(measure, KERNELS)),
            "keys",
            "github",
            floatfmt=("", ".1f", *[".0f"] * 6),
        )
    )
    print(
        tabulate(map(measure_shape, SHAPES), "keys", "github", floatfmt=("", ".1f", ".1f", ".0f"))
    )
