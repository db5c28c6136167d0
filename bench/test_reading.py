"""Reading large files, each reader in a process of its own."""

import gzip
import json
import time

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

import dipgm_fast as dg
from tests.processes import python, run

from .workloads import generate

MEASURE = """
import pathlib, re, sys, time
{imports}
read = lambda path: {call}
read(sys.argv[2])
began = time.perf_counter()
read(sys.argv[1])
seconds, status = time.perf_counter() - began, pathlib.Path("/proc/self/status").read_text()
print([seconds, int(re.search(r"VmHWM:\\s*(\\d+)", status)[1])])
"""


def against(peer, small, copies):
    """Our seconds and peak memory, over the peer's."""
    first, _, rest = small.read_bytes().partition(b"\n")
    (large := small.with_stem("large")).write_bytes(first + b"\n" + rest * copies)
    readers = [("import dipgm_fast", "dipgm_fast.load_data(path)"), peer]
    programs = [
        python(MEASURE.format(imports=imports, call=call), large, small)
        for imports, call in readers
    ]
    ours, theirs = np.min(
        [[json.loads(run(program).stdout) for program in programs] for _ in range(2)], axis=0
    )
    return ours / theirs


def test_a_table_of_200_megabytes(guard, tmp_path):
    names = ",".join([*(f"x{k}" for k in range(49)), "y"])
    np.savetxt(
        tmp_path / "small.csv",
        np.random.default_rng(0).normal(size=(4200, 50)),
        "%.6f",
        ",",
        header=names,
        comments="",
    )
    seconds, memory = against(
        ("import pandas", "pandas.read_csv(path).to_numpy()"), tmp_path / "small.csv", 100
    )
    guard("CSV, time ÷ pandas", lambda: seconds, at_most=2)
    guard("CSV, peak memory ÷ pandas", lambda: memory, at_most=1.5)


def test_a_large_libsvm_file(guard, tmp_path):
    dump_svmlight_file(
        *generate(3000, 10, 200, 10, False), str(tmp_path / "small.svm"), zero_based=False
    )
    seconds, memory = against(
        ("import sklearn.datasets as d", "d.load_svmlight_file(path)"), tmp_path / "small.svm", 120
    )
    guard("LIBSVM, × scikit-learn", lambda: 1 / seconds, usual=8)
    guard("LIBSVM, peak memory ÷ scikit-learn", lambda: memory, at_most=1.5)


@pytest.mark.parametrize("name", ["junk.gz", "line.csv", "line.svm"])
def test_junk_is_refused_soon(report, tmp_path, name):
    junk = np.random.default_rng(0).choice(list(b"abc, 1:\n"), 1_000_000).astype(np.uint8).tobytes()
    lines = {"line.csv": b"1,a" * 17_000_000, "line.svm": b"1 " + b"2:x " * 12_500_000}
    (tmp_path / name).write_bytes(lines.get(name) or gzip.compress(junk, 1) * 124)
    began = time.perf_counter()
    with pytest.raises(ValueError, match=name):
        dg.load_data(tmp_path / name)
    report(f"{name} is refused in {time.perf_counter() - began:.1f} s")
