"""The known ways in which a numba library fails inside someone else's process."""

import importlib
import json
import os
import shutil
import signal
import time
import zipfile

import pytest
from dipgm_kernels import prox
from dipgm_kernels.compiler.disk import sources

import dipgm_fast as dg

from ..processes import DIPGM, ROOT, python, run, start

SETUP = """
import numpy as np, dipgm_fast as dg
from tests.samples import make_shards
problem = dg.Problem(make_shards("logistic", [400] * 8, 20), dg.Logistic(), dg.L1(0.01), 0.01)
def bits(method="dipgm", rounds=300):
    result = dg.solve(problem, dg.Network.ring(8), method, tol=0, max_iter=rounds, n_threads=2)
    return result.x_agents.tobytes()
"""


@pytest.fixture(params=["workqueue", "omp", "tbb"])
def layer(request):
    chosen = {"NUMBA_THREADING_LAYER": request.param, "NUMBA_NUM_THREADS": "2"}
    if run(python("import numba; numba.get_num_threads()"), status=None, **chosen).returncode:
        pytest.skip(f"the {request.param} layer is not installed")
    return chosen


def test_solves_in_several_threads_give_the_same_bits(layer):
    code = """
from concurrent.futures import ThreadPoolExecutor
methods = ["dipgm", "auto", "nids", "auto"] * 4
with ThreadPoolExecutor(4) as pool:
    together = list(pool.map(bits, methods))
print(together == list(map(bits, methods)))
"""
    assert run(python(SETUP + code), **layer).stdout == "True\n"


def test_a_forked_child_can_solve_after_a_parallel_parent(layer):
    code = """
import multiprocessing
expected = bits()
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map_async(bits, ["dipgm"] * 2).get(60) == [expected] * 2, bits() == expected)
"""
    assert run(python(SETUP + code), **layer).stdout == "True True\n"


def test_kernels_release_the_gil():
    code = """
import sys, threading, time
bits()
sys.setswitchinterval(1000)
worker = threading.Thread(target=bits, args=("dipgm", 5000))
worker.start()
seen = set()
while worker.is_alive():
    frame = sys._current_frames().get(worker.ident)
    seen.add(frame and frame.f_back and frame.f_back.f_code.co_name)
    time.sleep(0.001)
print("lead" in seen)
"""
    assert run(python(SETUP + code)).stdout == "True\n"


def test_no_global_state_changes_and_nothing_is_printed():
    code = """
import logging, os, random, signal, warnings
import numba, numpy as np, scipy.linalg, scipy.sparse, scipy.special
numba.set_num_threads(1)
def state():
    return repr([np.random.get_state(), random.getstate(), numba.get_num_threads(),
                 warnings.filters, np.geterr(), logging.root.handlers, logging.root.level,
                 signal.getsignal(signal.SIGINT), dict(os.environ)])
before = state()
"""
    done = run(
        python(code + SETUP + "bits('auto'); dg.Network.random(9); assert state() == before")
    )
    assert done.stdout + done.stderr == ""


def test_import_loads_only_numba_numpy_and_scipy():
    code = """
import sys, numba, numpy, scipy.linalg, scipy.sparse, scipy.special
before = {name.partition(".")[0] for name in sys.modules}
import dipgm_fast
print(sorted({name.partition(".")[0] for name in sys.modules} - before - sys.stdlib_module_names))
"""
    names = run(python(code)).stdout
    assert [name for name in eval(names) if not name.startswith("_")] == [
        "dipgm_fast",
        "dipgm_kernels",
    ]


@pytest.fixture
def installed(tmp_path):
    for source, name in (("dipgm_fast", "dipgm_fast"), ("kernels", "dipgm_kernels")):
        shutil.copytree(
            ROOT / source, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__")
        )
    return tmp_path


CLIPPED = "import dipgm_fast as dg; print(dg.Box(0, 1).prox([5.0])[0])"


def test_an_install_with_nowhere_to_write_works_uncached(installed):
    # A file in a folder's place stops even root from writing there.
    (installed / "dipgm_kernels" / "__pycache__").touch()
    (installed / "home").touch()
    nowhere = {
        "HOME": str(installed / "home"),
        "XDG_CACHE_HOME": str(installed / "home"),
        "NUMBA_CACHE_DIR": "",
        "PYTHONPATH": "",
    }
    assert run(python(CLIPPED), installed, **nowhere).stdout == "1.0\n"
    assert json.loads(run([*DIPGM, "info", "--json"], installed, **nowhere).stdout)[
        "cache"
    ].startswith("none")


def test_a_stale_or_damaged_cache_is_never_used(installed):
    def clipped():
        return run(
            python(CLIPPED), installed, NUMBA_CACHE_DIR=str(installed / "cache"), PYTHONPATH=""
        ).stdout

    assert clipped() == "1.0\n"
    callee = installed / "dipgm_kernels" / "algebra" / "vectors.py"
    callee.write_text(callee.read_text().replace("return upper if", "return 2 * upper if"))
    assert clipped() == "2.0\n"
    files = list((installed / "cache").rglob("*.nb[ic]"))
    for file in files:
        file.write_bytes(file.read_bytes()[:50])
    assert files and clipped() == "2.0\n"


@pytest.mark.parametrize(
    "statement",
    [
        "from . import extra",
        "from .extra import A",
        "import dipgm_kernels.prox.extra as other",
        "from dipgm_kernels.prox import (\n    extra,\n)",
        "if True:\n    from ..prox.extra import *",
    ],
)
def test_the_cache_follows_imports_however_they_are_spelled(tmp_path, monkeypatch, statement):
    def digest():
        importlib.invalidate_caches()
        for cached in (sources.read_module, sources.source_digest):
            cached.cache_clear()
        return sources.source_digest("dipgm_kernels.prox.user")

    monkeypatch.setattr(prox, "__path__", [*prox.__path__, str(tmp_path)])
    (tmp_path / "user.py").write_text(statement)
    (tmp_path / "extra.py").write_text("from . import user\nA = 1")
    before = digest()
    (tmp_path / "extra.py").write_text("from . import user\nA = 2")
    assert digest() != before


@pytest.mark.parametrize("is_frozen", [False, True])
def test_an_upgrade_that_is_shipped_as_a_zip_file_runs_its_own_code(installed, is_frozen):
    """A frozen application has bytecode alone, and numba keeps its kernels in the user's cache."""

    def clipped():
        with zipfile.PyZipFile(installed / "job.zip", "w") as job:
            for package in (installed / "dipgm_fast", installed / "dipgm_kernels"):
                if is_frozen:
                    job.writepy(package)
                for file in [] if is_frozen else package.rglob("*.py"):
                    job.write(file, file.relative_to(installed))
        code = f"import sys; sys.frozen = {is_frozen}; {CLIPPED}"
        places = {"XDG_CACHE_HOME": str(installed / "cache"), "NUMBA_CACHE_DIR": ""}
        return run(python(code), elsewhere, PYTHONPATH=job.filename, **places).stdout

    elsewhere = installed / "elsewhere"
    elsewhere.mkdir()
    assert clipped() == "1.0\n"
    assert list(installed.rglob("*box_prox*.nbc"))
    callee = installed / "dipgm_kernels" / "algebra" / "vectors.py"
    callee.write_text(callee.read_text().replace("return upper if", "return 2 * upper if"))
    shutil.rmtree(callee.with_name("__pycache__"), ignore_errors=True)
    assert clipped() == "2.0\n"


def test_ctrl_c_is_answered_and_the_work_is_written(tmp_path, libsvm_file):
    out = tmp_path / "out.npz"
    mark = tmp_path / "checkpoint"
    endless = [
        "--tol",
        0,
        "--max-iter",
        10**12,
        "--method",
        "dipgm",
        "--checkpoint",
        mark,
        "--checkpoint-every",
        0.2,
    ]
    process = start([*DIPGM, "solve", libsvm_file, "--out", out, *endless])
    try:
        while not mark.exists() and process.poll() is None:
            time.sleep(0.02)
        os.kill(process.pid, signal.SIGINT)
        _, errors = process.communicate(timeout=60)
    finally:
        process.kill()
    result = dg.load_result(out)
    assert process.returncode == 1 and "Traceback" not in errors
    assert result.interrupted and result.n_iter > 0 and result.x.any()
