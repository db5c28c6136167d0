"""Shipped kernels, read-only images, and workers that start together."""

import json
import os
import shutil
import subprocess

import pytest
from dipgm_kernels.compiler.disk import places
from numba.core import codegen

from ..processes import DIPGM, environment, python, run
from .test_inside_a_host_program import installed  # noqa: F401

CLIP_AND_COUNT = """
import os, sys, tempfile
import dipgm_fast as dg
from numba.core import event
if sys.argv[1:] == ["read-only"]:
    # Permissions do not stop root, so the file system's refusal is played.
    def refuse(*arguments, **options):
        raise OSError(30, "Read-only file system")
    tempfile.TemporaryFile = refuse
    access = os.access
    os.access = lambda path, mode: mode != os.W_OK and access(path, mode)
with event.install_recorder("numba:compile") as compiled:
    print(dg.Box(0, 1).prox([5.0])[0], "compiled" if compiled.buffer else "loaded")
"""
has_avx2 = pytest.mark.skipif(
    "+avx2" not in codegen.get_host_cpu_features(), reason="the targets need AVX2"
)


def settings(folder, **more):
    alone = {"NUMBA_CACHE_DIR": "", "PYTHONPATH": "", "DIPGM_NO_HELPER": "1"}
    return alone | {"XDG_CACHE_HOME": str(folder / "home")} | more


def clip(folder, *arguments, **more):
    return run(python(CLIP_AND_COUNT, *arguments), folder, **settings(folder, **more)).stdout


@pytest.mark.parametrize("when_built", ["", "cache"])
@pytest.mark.parametrize("when_run", ["the same", "another"])
def test_a_read_only_image_uses_what_was_compiled_into_it(installed, when_built, when_run):  # noqa: F811
    assert clip(installed, NUMBA_CACHE_DIR=when_built) == "1.0 compiled\n"
    named = when_built if when_run == "the same" else "elsewhere"
    is_in_reach = when_run == "the same" or not when_built
    expected = "1.0 loaded\n" if is_in_reach else "1.0 compiled\n"
    assert clip(installed, "read-only", NUMBA_CACHE_DIR=named) == expected


def test_workers_that_start_together_compile_once(installed):  # noqa: F811
    options = {"cwd": installed, "env": environment(**settings(installed)), "text": True}
    workers = [
        subprocess.Popen(python(CLIP_AND_COUNT), stdout=subprocess.PIPE, **options)
        for _ in range(3)
    ]
    said = sorted(worker.communicate(timeout=120)[0] for worker in workers)
    assert said == ["1.0 compiled\n", "1.0 loaded\n", "1.0 loaded\n"]


@pytest.fixture
def shipped(installed):  # noqa: F811
    clip(installed, NUMBA_CACHE_DIR="built", **places.settings_for("x86-64-v3"))
    target = installed / "dipgm_kernels" / "shipped" / "x86-64-v3"
    shutil.move(installed / "built" / "dipgm_kernels", target)
    return installed


@has_avx2
def test_shipped_code_is_used_only_where_it_fits(shipped):
    assert clip(shipped, "read-only") == "1.0 loaded\n"
    facts = json.loads(run([*DIPGM, "info", "--json"], shipped, **settings(shipped)).stdout)
    assert facts["kernels"].startswith("shipped for x86-64-v3")
    for unfit in (
        {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""},
        {"NUMBA_BOUNDSCHECK": "1"},
        {"DIPGM_NO_SHIPPED": "1"},
    ):
        assert clip(shipped, "read-only", **unfit) == "1.0 compiled\n"


@has_avx2
def test_shipped_code_of_other_source_never_runs(shipped):
    callee = shipped / "dipgm_kernels" / "algebra" / "vectors.py"
    callee.write_text(callee.read_text().replace("return upper if", "return 2 * upper if"))
    assert clip(shipped) == "2.0 compiled\n"
    # Nor does it when it is given the new code's name.
    (new,) = (shipped / "dipgm_kernels" / "__pycache__").glob("*box_prox*.nbc")
    (old,) = (shipped / "dipgm_kernels" / "shipped").rglob("*box_prox*.nbc")
    os.replace(old, new)
    assert clip(shipped) == "2.0 compiled\n"
