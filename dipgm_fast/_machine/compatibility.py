"""Whether the installed numba can build the kernels, which extend its internals."""

import functools

import numba
from dipgm_kernels.compiler.jit import UnusableCompiler

NEWEST_TESTED = (0, 68)


@functools.cache
def require_working_numba() -> None:
    if tuple(numba.version_info.short) <= NEWEST_TESTED:
        return
    tested = ".".join(map(str, NEWEST_TESTED))
    advice = (
        f"numba {numba.__version__} fails dipgm-fast's self-test; upgrade dipgm-fast, or install"
        f" numba {tested}"
    )
    try:
        from dipgm_kernels.runtime import selftest

        faults = selftest.faults()
    except UnusableCompiler:
        raise
    except Exception as error:  # Changed internals can fail in any way.
        raise UnusableCompiler(f"{advice} ({type(error).__name__})") from error
    if faults:
        raise UnusableCompiler(f"{advice} ({'; '.join(faults)})")
