import time

import pytest
from dipgm_kernels.compiler.shuffles import has_avx512

from .workloads import describe_data

# A speed-up may fall to this share of its usual figure, so that a twofold slowdown fails.
LEAST_SHARE = 0.55
# The usual figures are those of processors with AVX-512. Others reach about this share of them.
_WITHOUT_AVX512 = 0.6
# Noise comes in spells of some seconds, so a miss is measured again after each of these pauses.
_PAUSES = (0, 0, 2, 5, 10)
_FIGURES = pytest.StashKey[list]()


def pytest_terminal_summary(terminalreporter, config):
    terminalreporter.section("figures")
    for line in (describe_data(), *config.stash.get(_FIGURES, [])):
        terminalreporter.line(line)


@pytest.fixture
def report(request):
    """Adds a line to the figures at the end of the run."""
    return request.config.stash.setdefault(_FIGURES, []).append


@pytest.fixture
def guard(report):
    """Checks a ratio."""

    def check(name, measure, at_least=0.0, at_most=float("inf"), usual=0.0):
        usual *= 1.0 if has_avx512() else _WITHOUT_AVX512
        at_least = max(at_least, LEAST_SHARE * usual)
        for pause in _PAUSES:
            time.sleep(pause)
            if at_least <= (ratio := measure()) <= at_most:
                break
        limit = f"at least {at_least:.3g}" if at_least else f"at most {at_most:g}"
        report(f"{name}: {ratio:.2f} (guard: {limit})")
        assert at_least <= ratio <= at_most, name

    return check
