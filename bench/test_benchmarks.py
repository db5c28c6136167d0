"""pytest-benchmark tables of each kernel and of whole solves, beside their rivals."""

import pytest

from .baselines import NumPyDipgm, batched_gradient, tvopt_nids
from .hot_kernels import CALLS, KERNELS
from .workloads import paper_cases

pytestmark = pytest.mark.benchmark(max_time=0.3, min_rounds=3)


@pytest.mark.parametrize("name", KERNELS)
def test_kernel(benchmark, name):
    benchmark.group = f"{CALLS} passes of a kernel, one thread"
    kernel = KERNELS[name]()
    benchmark(kernel)
    assert kernel.n_passes > CALLS


@pytest.mark.parametrize("case", paper_cases(), ids=str)
def test_numpy_gradient(benchmark, case):
    benchmark.group = f"{CALLS} passes of NumPy's gradient"
    gradient = batched_gradient(case)
    x = 0.1 * case.D[:, 0]
    assert benchmark(lambda: [gradient(x) for _ in range(CALLS)])[0].shape == x.shape


@pytest.mark.parametrize("solver", ["dipgm-fast", "numpy", "tvopt"])
@pytest.mark.parametrize("case", paper_cases(), ids=str)
def test_100_rounds(benchmark, case, solver):
    benchmark.group = f"100 rounds, {case}"
    run = {
        "dipgm-fast": lambda: case.rounds,
        "numpy": lambda: NumPyDipgm(case).run,
        "tvopt": lambda: tvopt_nids(case),
    }
    assert benchmark(run[solver](), 100) is not None


@pytest.mark.parametrize("method", ["auto", "dipgm"])
@pytest.mark.parametrize("case", paper_cases("general"), ids=str)
def test_to_tolerance(benchmark, case, method):
    benchmark.group = f"to 1e-5 with set-up, {case}"
    case.to_tolerance(method)
    assert benchmark(case.to_tolerance, method).converged
