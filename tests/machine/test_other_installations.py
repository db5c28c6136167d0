"""Other machines, limits and launchers."""

import os
import signal
import time

import llvmlite.binding as llvm
import numba
import pytest
from dipgm_kernels.compiler import ahead, pipeline
from dipgm_kernels.compiler.disk import cache
from dipgm_kernels.compiler.jit import UnusableCompiler
from dipgm_kernels.runtime import selftest

from dipgm_fast._base import containers
from dipgm_fast._machine import compatibility

from ..processes import DIPGM, python, run, start
from .test_inside_a_host_program import SETUP, layer  # noqa: F401

COMPARE = """
alone = dg.solve(problem, dg.Network.ring(8), "dipgm", tol=0, max_iter=300, n_threads=1)
print(bits() == alone.x_agents.tobytes())
"""


@pytest.mark.parametrize("limit", ["OMP_THREAD_LIMIT", "one processor"])
def test_no_barrier_waits_for_threads_that_never_come(layer, limit):  # noqa: F811
    if limit == "OMP_THREAD_LIMIT":
        assert run(python(SETUP + COMPARE), **layer, OMP_THREAD_LIMIT="1").stdout == "True\n"
    elif hasattr(os, "sched_setaffinity"):
        pinned = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])\n"
        assert run(python(pinned + SETUP + COMPARE), **layer).stdout == "True\n"
    else:
        pytest.skip("this system cannot pin a process")


def test_the_hosts_openmp_and_start_method_are_left_alone():
    code = """
import ctypes, multiprocessing
from numba.np.ufunc import omppool
openmp = ctypes.CDLL(omppool.__file__)
bits()
print(openmp.omp_get_max_threads(), openmp.omp_get_max_active_levels(),
      multiprocessing.get_start_method(True))
"""
    pytest.importorskip("numba.np.ufunc.omppool")
    given = {"OMP_NUM_THREADS": "5", "NUMBA_NUM_THREADS": "2", "NUMBA_THREADING_LAYER": "omp"}
    assert run(python(SETUP + code), **given).stdout == "5 1 None\n"


def test_without_the_compiler_the_error_says_why():
    errors = run([*DIPGM, "demo"], status=2, NUMBA_DISABLE_JIT="1").stderr
    assert errors.count("\n") == 1
    assert "NUMBA_DISABLE_JIT" in errors


def test_a_newer_numba_must_pass_the_self_test(monkeypatch):
    monkeypatch.setattr(compatibility, "NEWEST_TESTED", (0, numba.version_info.minor - 1))
    compatibility.require_working_numba.__wrapped__()
    monkeypatch.setattr(selftest, "faults", lambda: ["a fault"])
    with pytest.raises(UnusableCompiler, match="fails dipgm-fast's self-test"):
        compatibility.require_working_numba.__wrapped__()


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (pipeline._KernelLibrary, "_optimize_final_module"),  # noqa: SLF001
        (pipeline._UnfinishedLibrary, "_optimize_final_module"),  # noqa: SLF001
        (pipeline.HelperCompiler, "compile_extra"),
        (cache._VersionedCache, "load_overload"),  # noqa: SLF001
    ],
)
def test_the_self_test_notices_an_override_that_stops_applying(monkeypatch, owner, name):
    assert selftest.faults() == []
    monkeypatch.delattr(owner, name)
    assert f"{owner.__name__}.{name} is never called" in selftest.faults()


def test_different_processors_share_a_cache_folder_and_no_file(tmp_path):
    code = python("from dipgm_kernels.runtime import selftest; print(not selftest.faults())")
    code[2] = "import dipgm_fast; " + code[2]
    for processor in (
        {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": ""}
        for name in ("generic", llvm.get_host_cpu_name()) * 2
    ):
        assert (
            run(code, NUMBA_CACHE_DIR=str(tmp_path), DIPGM_NO_HELPER="1", **processor).stdout
            == "True\n"
        )
    assert len(list(tmp_path.rglob("*_read_all*.nbc"))) == 2


def test_the_kernels_that_are_compiled_ahead_exist():
    assert {"smooth.gradients:gradient_step", *ahead.USUAL} <= set(ahead.all_names())


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/pods/a/b",
            {
                "pods/memory.max": "4096",
                "pods/a/b/memory.max": "max",
                "pods/a/cpu.max": "150000 100000",
            },
        ),
        (
            "4:memory:/jobs/7\n3:cpu,cpuacct:/jobs/7",
            {
                "memory/jobs/memory.limit_in_bytes": "4096",
                "memory/jobs/7/memory.limit_in_bytes": "9999",
                "cpu,cpuacct/jobs/7/cpu.cfs_quota_us": "15",
                "cpu,cpuacct/jobs/7/cpu.cfs_period_us": "10",
            },
        ),
    ],
)
def test_nested_control_groups(tmp_path, membership, files):
    for name, text in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert min(containers.memory_limits(tmp_path / "own", tmp_path)) == 4096
    assert min(containers.processor_quotas(tmp_path / "own", tmp_path)) == 1.5


def test_sigterm_writes_the_checkpoint_and_then_ends_the_process(tmp_path):
    code = """
import pathlib, sys
begun = pathlib.Path(sys.argv[1], "begun")
options = {"checkpoint": begun.with_name("state"), "callback": lambda now: begun.touch(),
           "callback_every": 100}
dg.solve(problem, dg.Network.ring(8), "dipgm", tol=0, max_iter=10**12, **options)
"""
    process = start(python(SETUP + code, tmp_path))
    try:
        while not (tmp_path / "begun").exists() and process.poll() is None:
            time.sleep(0.02)
        process.terminate()
        process.communicate(timeout=60)
    finally:
        process.kill()
    assert process.returncode == -signal.SIGTERM
    assert (tmp_path / "state").exists()
