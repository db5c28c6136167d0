"""Scratch files under forks, limits on the address space, and folders that are memory."""

import os
import sys

import pytest

import dipgm_fast as dg

from ..processes import python, run
from ..samples import make_shards

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these are Linux's")


def test_forked_workers_get_the_answers_of_one_process(tmp_path):
    code = """
    import multiprocessing, sys
    import numpy as np, dipgm_fast as dg
    from tests.samples import make_shards

    shards = make_shards("logistic", [20_000] * 4, 6)
    for k, (X, y) in enumerate(shards):
        np.savez(f"{sys.argv[1]}/{k}.npz", X=X, y=y)
    files = dg.load_shards(sys.argv[1], scratch=sys.argv[1])
    problem = dg.Problem(files, dg.Logistic(), dg.L1(0.01), scratch=sys.argv[1])

    def work(k):
        method = ("dipgm", "auto", "nids")[k % 3]
        options = {"x0": np.full(6, 0.1 * k), "tol": 0, "max_iter": 30, "n_threads": 1}
        result = dg.solve(problem, dg.Network.ring(4), method, **options)
        is_read_right = all((files[j % 4][0] == shards[j % 4][0]).all() for j in range(k, k + 20))
        return result.x.tobytes(), result.dual.tobytes(), is_read_right

    alone = list(map(work, range(12)))
    with multiprocessing.get_context("fork").Pool(3) as pool:
        print(pool.map(work, range(12), chunksize=1) == alone, all(one[2] for one in alone))
    """
    assert run(python(code, tmp_path)).stdout == "True True\n"


def test_a_limit_on_the_address_space_is_not_blamed_on_the_folder(tmp_path):
    code = """
    import resource, sys
    import numpy as np
    from dipgm_fast._machine.storage import Scratch

    scratch = Scratch(sys.argv[1])
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**24,) * 2)
    scratch.zeros(2**23)
    """
    assert "ulimit -v" in run(python(code, tmp_path), status=1).stderr.splitlines()[-1]


@pytest.mark.skipif(not os.access("/dev/shm", os.W_OK), reason="there is no folder in memory")
def test_a_folder_that_is_memory_is_said_to_be():
    with pytest.warns(UserWarning, match="itself held in memory"):
        dg.Problem(make_shards("logistic", [20] * 2), dg.Logistic(), scratch="/dev/shm")
