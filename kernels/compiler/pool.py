"""Starts numba's thread pool without its marks on the host.

Left alone, that fixes multiprocessing's start method, and with OpenMP sets the thread count and
nesting for all code.
"""

import contextlib
import ctypes
import functools
import importlib
import multiprocessing
from typing import Any

import numba
from numba import types

# The pool's own functions, for kernels. numba's wrappers of them hold addresses, and so cannot be
# cached. The first is declared as a `prange` loop declares it.
get_num_threads = types.ExternalFunction("get_num_threads", types.intp())
set_num_threads = types.ExternalFunction("set_num_threads", types.none(types.intc))


def _openmp() -> Any:
    """The library that numba's OpenMP layer is linked to, if there is one."""
    with contextlib.suppress(ImportError, OSError, AttributeError):
        library = ctypes.CDLL(importlib.import_module("numba.np.ufunc.omppool").__file__)
        return library if library.omp_get_max_active_levels else None
    return None


@functools.cache
def start_pool() -> None:
    with contextlib.suppress(ValueError):
        numba.threading_layer()
        return
    method = multiprocessing.get_start_method(allow_none=True)
    openmp = _openmp()
    before = openmp and (openmp.omp_get_max_threads(), openmp.omp_get_max_active_levels())
    try:
        numba.get_num_threads()
    finally:
        multiprocessing.set_start_method(method, force=True)
        if openmp:
            openmp.omp_set_num_threads(before[0])
            openmp.omp_set_max_active_levels(before[1])
