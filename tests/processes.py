"""Running the package in other processes."""

import functools
import os
import subprocess
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).parent.parent
DIPGM = [sys.executable, "-m", "dipgm_fast"]


def environment(**more):
    """The tools and libraries of this Python come first, as in an activated environment."""
    own = {
        "PYTHONPATH": ROOT,
        "PATH": Path(sys.executable).parent,
        "LD_LIBRARY_PATH": Path(sys.prefix) / "lib",
    }
    paths = {
        name: os.pathsep.join(filter(None, (str(path), os.environ.get(name))))
        for name, path in own.items()
    }
    return os.environ | paths | more


def run(command, cwd=None, status=0, **variables):
    done = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=environment(**variables),
        capture_output=True,
        text=True,
        timeout=150,
    )
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done


def python(code, *arguments):
    return [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]


def start(command):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(list(map(str, command)), env=environment(), text=True, **pipes)


@functools.cache
def _is_open_mpi():
    return "open" in run(["mpiexec", "--version"]).stdout.lower()


def mpiexec(n_ranks, over_tcp=False):
    """Ranks talk through shared memory or, as between machines, by TCP, here on the loopback."""
    over_tcp |= bool(os.environ.get("DIPGM_TEST_TCP"))
    if _is_open_mpi():
        links = "self,tcp --mca btl_tcp_if_include lo --mca pml ob1" if over_tcp else "self,sm"
        options = f"--allow-run-as-root --oversubscribe --mca btl {links}"
    else:
        options = "-launcher fork -hosts 127.0.0.1"
        if over_tcp:
            options += " -genv MPIR_CVAR_NOLOCAL 1 -genv MPIR_CVAR_CH4_NETMOD ofi"
            options += " -genv FI_PROVIDER tcp -genv FI_TCP_IFACE lo"
    return ["mpiexec", *options.split(), "-n", n_ranks]
