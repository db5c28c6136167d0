"""The commands that take no problem: `demo`, `info`, `compile` and `reproduce`."""

import argparse
import json
import platform
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import numpy as np
from dipgm_kernels.compiler import ahead
from dipgm_kernels.compiler.disk import places
from dipgm_kernels.compiler.disk.cache import cache_folder
from dipgm_kernels.compiler.jit import UnusableCompiler
from dipgm_kernels.compiler.pool import start_pool

from .._comparison.reference import reference_solution
from .._comparison.reproduce import reproduce
from .._data.partition import partition
from .._machine.threads import threading_layer, usable_threads
from .._model.losses import Logistic
from .._model.network import Network
from .._model.penalties.separable import L1
from .._model.problem import Problem
from .._solving.solve import solve
from .._version import __version__
from . import console

_MOST_COMPILERS = 8


def run_demo(options: argparse.Namespace) -> int:
    from sklearn.datasets import load_breast_cancer

    X, y = load_breast_cancer(return_X_y=True)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    problem = Problem(
        partition(X, y, 10, scheme="sorted"), Logistic(), L1(0.01), l2=0.01, intercept=True
    )
    network = Network.ring(10)
    print("Ten agents on a ring fit a sparse classifier to scikit-learn's breast cancer data.")
    print("The rows are sorted by diagnosis, so no agent could learn it alone.\n", flush=True)
    result = solve(problem, network, progress=sys.stderr.isatty())
    optimum = reference_solution(problem)
    checks = {
        "accuracy": f"{np.mean(result.predict(X) == y):.1%} on the {len(y)} training rows",
        "error": (
            f"{np.linalg.norm(result.x - optimum) / np.linalg.norm(optimum):.1e} from the fit on"
            " pooled data"
        ),
    }
    console.print_fields(console.summary(problem, network, result) | checks)
    return 0 if result.converged else 1


def _kernels_in_use() -> str:
    names = ahead.all_names()
    n_ready = len(names) - len(ahead.lacking(names))
    ready = f"{n_ready} of {len(names)} are ready"
    if (shipped := places.shipped_place()) is not None:
        return f"shipped for {shipped.folder.name}; {ready}"
    if places.SHIPPED.is_dir():
        return f"compiled here, as those shipped are for another numba or processor; {ready}"
    return f"compiled here; {ready}"


def run_info(options: argparse.Namespace) -> int:
    # This starts the thread pool, which is what settles the layer.
    start_pool()
    facts = {
        "dipgm-fast": __version__,
        "python": platform.python_version(),
        **{package: metadata.version(package) for package in ("numba", "numpy", "scipy")},
        "threads": usable_threads(None),
        "threading layer": threading_layer(),
        "kernels": _kernels_in_use(),
        "cache": cache_folder() or "none: no folder is writable (set NUMBA_CACHE_DIR)",
    }
    if options.json:
        print(json.dumps(facts))
    else:
        console.print_fields(facts)
    return 0


def run_compile(options: argparse.Namespace) -> int:
    if not (names := ahead.lacking(ahead.all_names())):
        print(f"There is nothing to do. The kernels are {_kernels_in_use()}.")
        return 0
    if (folder := cache_folder()) is None:
        raise ValueError("no folder is writable, so there is no cache to fill; set NUMBA_CACHE_DIR")
    count = min(usable_threads(None), _MOST_COMPILERS)
    console.say(f"Compiling {len(names)} kernels for this processor, in {count} processes.")
    workers = [ahead.start(names[k::count], subprocess.PIPE) for k in range(count)]
    errors = [worker.communicate()[1].decode(errors="replace") for worker in workers]
    for worker, text in zip(workers, errors, strict=True):
        if worker.returncode:
            raise UnusableCompiler(f"compiling failed: {text.strip().rpartition(chr(10))[2]}")
    print(f"The kernels are in {folder}")
    return 0


def run_reproduce(options: argparse.Namespace) -> int:
    print(reproduce(Path(options.data), Path(options.out), options.seed, console.say, options.only))
    console.say(f"The figures and tables are in {options.out}")
    return 0
