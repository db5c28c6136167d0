"""Compiles kernels into the disk cache in other processes, as numba compiles on one thread."""

import atexit
import contextlib
import functools
import importlib
import multiprocessing
import os
import pkgutil
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numba

from .disk import places
from .disk.locks import locked

_PACKAGE = __name__.partition(".")[0]
_NO_HELPER = "DIPGM_NO_HELPER"
# The larger kernels of a first solve by the default. The helper begins with the three largest,
# which it has ready by the time that they are needed. It then takes those that are needed last, and
# so works towards the process that it helps.
USUAL = (
    "newton.subproblems.separable:solve",
    "newton.proposal:propose",
    "smooth.summed.hessian:hessian_step",
    "certificate.columns:column_sums_step",
    "certificate.judging:judge",
    "certificate.balance:balance_separable",
    "scaling.columns:find_relative_error",
    "certificate.columns:collect",
    "certificate.margins:row_losses_step",
    "certificate.margins:margins_step",
    "newton.model:build",
    "newton.iteration:run",
    "newton.subproblems.pricing:check_choice",
    "smooth.summed.passes:sweep_step",
    "smooth.summed.passes:moments_step",
)
# Loads the package from where it is now, even in a checkout, where its folder has another name.
_PROGRAM = """
import importlib.util, sys
spec = importlib.util.spec_from_file_location(*sys.argv[1:3])
sys.modules[spec.name] = package = importlib.util.module_from_spec(spec)
spec.loader.exec_module(package)
importlib.import_module(spec.name + ".compiler.ahead").compile_named(sys.argv[3:])
"""


def all_names() -> list[str]:
    """Of every kernel, as module:function."""
    modules = (
        found.name
        for found in pkgutil.walk_packages(sys.modules[_PACKAGE].__path__, f"{_PACKAGE}.")
    )
    return [
        f"{module.partition('.')[2]}:{name}"
        for module in modules
        for name, value in vars(importlib.import_module(module)).items()
        if getattr(value, "defined_in", None) == module
    ]


def _kernel(name: str) -> Any:
    module, _, function = name.partition(":")
    return getattr(importlib.import_module(f"{_PACKAGE}.{module}"), function)


def lacking(names: Iterable[str]) -> list[str]:
    """Return those that are in no cache."""
    return [name for name in names if not _kernel(name).cache.is_filled()]


def compile_named(names: Iterable[str]) -> None:
    for name in names:
        _kernel(name).compiled()


def start(names: Iterable[str], errors: int = subprocess.DEVNULL) -> "subprocess.Popen[bytes]":
    words = [
        sys.executable,
        "-P",
        "-c",
        _PROGRAM,
        _PACKAGE,
        str(Path(__file__).parents[1] / "__init__.py"),
        *names,
    ]
    quiet = subprocess.DEVNULL
    return subprocess.Popen(
        words, stdin=quiet, stdout=quiet, stderr=errors, env=os.environ | {_NO_HELPER: "1"}
    )


@functools.cache
def start_helper() -> None:
    """Once, on finding the cache empty. Nothing waits for it, so it can only save time."""
    is_alone = multiprocessing.parent_process() is None and "mpi4py.MPI" not in sys.modules
    is_python = "python" in Path(sys.executable or "").name.lower() and not hasattr(sys, "frozen")
    if not (is_alone and is_python and numba.config.NUMBA_NUM_THREADS > 1) or os.environ.get(
        _NO_HELPER
    ):
        return
    place = places.writable_place()
    if place is None or not lacking(USUAL[:1]):
        return
    # Of the workers that start together, the first holds this lock for life, and starts the helper.
    held = contextlib.ExitStack()
    if not held.enter_context(locked(place.folder / "helper.lock", place.mark, patience=0)):
        held.close()
        return
    with contextlib.suppress(OSError):
        helper = start(USUAL)
        owner = os.getpid()

        @atexit.register
        def stop() -> None:
            if os.getpid() == owner:
                helper.kill()
                helper.wait()
                held.close()
