"""The entry point. Exit status: 0 done, 1 not converged, 2 bad input."""

import functools
import gc
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from dipgm_kernels.compiler.jit import NOTICE, UnusableCompiler, on_compile

from .._base.warnings import diverted
from . import console
from .comparing import run_compare, run_sweep
from .parser import build_parser
from .paths import run_path
from .predicting import run_predict
from .showing import run_compile, run_demo, run_info, run_reproduce
from .solving import run_solve

_COMMANDS = {
    "demo": run_demo,
    "solve": run_solve,
    "path": run_path,
    "compare": run_compare,
    "sweep": run_sweep,
    "predict": run_predict,
    "reproduce": run_reproduce,
    "info": run_info,
    "compile": run_compile,
}


def _is_first_rank() -> bool:
    """Say whether this process reports errors. They reach every rank, and one line is enough."""
    MPI = sys.modules.get("mpi4py.MPI")
    return MPI is None or MPI.COMM_WORLD.rank == 0


def main(arguments: Sequence[str] | None = None) -> int:
    @functools.cache
    def announce_compiling() -> None:
        if _is_first_rank():
            console.say(NOTICE)

    token = on_compile.set(announce_compiling)
    try:
        options = build_parser().parse_args(arguments)
        with diverted(lambda message: console.say(f"warning: {message}")):
            status = _COMMANDS[options.command](options)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ValueError, TypeError, OSError, ImportError, MemoryError, UnusableCompiler) as error:
        if _is_first_rank():
            cause = str(error)
            if isinstance(error, OSError) and error.filename:
                cause = f"{error.filename}: {error.strerror}"
            console.say(f"dipgm: error: {' '.join(cause.split()) or type(error).__name__}")
        return 2
    except KeyboardInterrupt:
        console.say("dipgm: interrupted")
        return 130
    finally:
        on_compile.reset(token)


def run_and_exit() -> NoReturn:
    # Schedulers and Open MPI stop a job with this, and its work is then written as after Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    status = main()
    # Collecting numba's and scikit-learn's objects at exit would take longer than many solves.
    gc.freeze()
    sys.exit(status)
