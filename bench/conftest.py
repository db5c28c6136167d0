import pytest

from .workloads import describe_data

# A speed-up may fall to this share of its usual figure, so that a twofold slowdown fails.
LEAST_SHARE = 0.55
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
    """Checks a ratio.

    Noise comes in spells, so a miss is measured again, up to three times in all.
    """

    def check(name, measure, at_least=0.0, at_most=float("inf"), usual=0.0):
        at_least = max(at_least, LEAST_SHARE * usual)
        for _ in range(3):
            if at_least <= (ratio := measure()) <= at_most:
                break
        limit = f"at least {at_least:.3g}" if at_least else f"at most {at_most:g}"
        report(f"{name}: {ratio:.2f} (guard: {limit})")
        assert at_least <= ratio <= at_most, name

    return check
