"""A quick trial of all that the kernels add to numba, for a release of it that has
not been tested.
"""

from typing import Any

import numpy as np

from ..compiler import overrides
from ..compiler.atomics import add, read, replace
from ..compiler.jit import Callback, helper, invoke, kernel
from ..compiler.records import Integers, Record, Vector
from ..compiler.shuffles import fold, join, total
from ..compiler.simd import at, fma, load, splat, store


class Scaled(Record):
    values: Vector
    factor: float
    calls: int = 0


class Reading(Callback):
    @staticmethod
    def takes(shift: float) -> float:
        return 0.0


class Trial(Record):
    readings: list[Reading]
    counters: Integers


@helper
def _mean_of_two(a: Any, b: Any) -> Any:
    return splat(0.5) * fold(join(a, b))


@kernel
def _scale(data: Scaled, shift: float) -> float:
    data.calls += 1
    store(data.values, 1, fma(load(data.values, 1), splat(data.factor), splat(shift)))
    return total(_mean_of_two(load(data.values, 1), load(data.values, 1))) + at(data.values, 0)


@kernel
def _read_all(trial: Trial) -> float:
    result = 0.0
    for k in range(len(trial.readings)):
        result += invoke(trial.readings[k], 1.0 * add(trial.counters, 0, 1))
    return result + replace(trial.counters, 1, 0, read(trial.counters, 0))


def _computes_rightly() -> bool:
    data = Scaled(values=np.arange(5.0), factor=2.0)
    counters = np.zeros(2, np.int64)
    result = _read_all(Trial(readings=[Reading.bind(_scale, data)] * 2, counters=counters))
    found = (result, data.calls, counters.tolist(), data.values.tolist())
    return found == (65, 2, [2, 2], [0, 5, 9, 13, 17])


def _doubled(value: float) -> float:
    return 2.0 * value


def _compile_afresh() -> None:
    """Look one kernel up in the cache, and compile another that is in no cache, with a helper."""
    kernel(_doubled).compiled()
    doubled = helper(_doubled)

    def quadrupled(value: float) -> float:
        return doubled(doubled(value))

    kernel(quadrupled, cache=False).compiled()


def faults() -> list[str]:
    """Return what does not work with the installed numba, which is nothing if all is well."""
    skipped = overrides.skipped_by(_compile_afresh)
    found = [f"{name} is never called" for name in skipped]
    return found if _computes_rightly() else [*found, "a trial kernel gives a wrong result"]
