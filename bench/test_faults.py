"""What simulating an imperfect network costs."""

import statistics

import pytest

import dipgm_fast as dg

from .baselines import tvopt_nids
from .timing import best_times
from .workloads import paper_cases

pytestmark = pytest.mark.filterwarnings("ignore::dipgm_fast.StepSizeWarning")
FAULTS = {
    "activation": dg.Conditions(activation=0.5),
    "loss": dg.Conditions(loss=0.3),
    "edge failure": dg.Conditions(edge_failure=0.3),
    "delay": dg.Conditions(delay=4),
    "noise": dg.Conditions(noise=1e-3),
    "4 bits": dg.Conditions(compression=dg.Quantize(4)),
    "top quarter": dg.Conditions(compression=dg.TopK(0.25)),
    "all": dg.Conditions(0.4, 0.35, 4, 0.35, dg.Quantize(4)),
}


# A faulty round may cost twice a clean one, but for these.
MOST_SLOWDOWNS = {
    ("dipgm", "activation"): 1.8,
    ("dipgm", "all"): 2.5,
    ("tripd", "activation"): 1.45,
    ("tripd", "edge failure"): 1.8,
    ("tripd", "top quarter"): 2.8,
}


def ratio(case, slow, fast):
    count = 1000 if case.loss == "squares" else 150
    above, below = best_times(lambda: slow(count), lambda: fast(count), repeats=3)
    return above / below


@pytest.mark.parametrize("method", ["dipgm", "tripd"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_round_against_a_clean_one(guard, report, fault, method):
    def one(case):
        return ratio(
            case,
            lambda n: case.rounds(n, method, conditions=FAULTS[fault]),
            lambda n: case.rounds(n, method),
        )

    def measure():
        ratios = list(map(one, paper_cases()))
        report(f"{method}, {fault}: {[round(value, 1) for value in ratios]}")
        return statistics.geometric_mean(ratios)

    most = MOST_SLOWDOWNS.get((method, fault), 2)
    guard(f"{method} with {fault} ÷ clean", measure, at_most=most)


def test_a_lossy_round_against_tvopts(guard, report):
    def one(case):
        peer = tvopt_nids(case, 0.3)
        return 10 * ratio(
            case,
            lambda n: peer(n // 10),
            lambda n: case.rounds(n, "nids", conditions=FAULTS["loss"]),
        )

    def measure():
        ratios = list(map(one, paper_cases()))
        report(f"lossy NIDS, × tvopt: {[round(value) for value in ratios]}")
        return statistics.geometric_mean(ratios)

    guard("a lossy round, × tvopt", measure, at_least=25)
