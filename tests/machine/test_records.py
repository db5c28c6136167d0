"""Records that make their own vectors."""

import gc

import numpy as np
import pytest
from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.compiler.records import ZEROS, SizedRecord, Vector


class Sums(SizedRecord):
    running: Vector = ZEROS
    given: Vector
    factor: float = 2.0
    scaled: Vector = ZEROS


def accumulate(op: Sums) -> int:
    for j in range(op.running.size):
        op.running[j] += op.given[j] + (op.running[j - 1] if j else 0.0)
        op.scaled[j] += op.factor * op.running[j]
    return op.scaled.size


ACCUMULATE = kernel(accumulate, cache=False)


@pytest.mark.parametrize("size", [0, 1, 7])
def test_a_kernel_and_python_see_the_same_own_vectors(size):
    given = np.random.default_rng(size).normal(size=size)
    op = Sums(n_entries=size, given=given)
    op.scaled[:] = 1.0
    gc.collect()
    assert ACCUMULATE(op) == size
    np.testing.assert_allclose(op.running, given.cumsum())
    np.testing.assert_allclose(op.scaled, 1 + 2 * given.cumsum())


def test_an_own_vector_can_be_neither_given_nor_replaced():
    with pytest.raises(TypeError, match="running"):
        Sums(n_entries=3, given=np.zeros(3), running=np.zeros(2))
    with pytest.raises(AttributeError):
        Sums(n_entries=3, given=np.zeros(3)).running = np.zeros(2)
