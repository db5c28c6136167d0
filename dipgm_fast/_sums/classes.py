"""The sums of the multinomial loss. Arrays over the rows have one row for each class."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dipgm_kernels.runtime.services import Service
from dipgm_kernels.smooth.summed import class_passes, evaluation
from dipgm_kernels.smooth.summed.passes import N_FACTS

from .._base.checks import Array
from .._machine.host import Host
from .._rows.passes import NONE, Passes
from .._smooth.multinomial import MultinomialTerms
from .base import LossSums, Moments, new_evaluation

# The solver keeps two numbers for every row and class, and the certificate three.
_ARRAYS_OF_CHANCES = 5


def _side_by_side(by_agent: Callable[[Array], Array], n_classes: int, pulls: Array) -> Array:
    return np.hstack([by_agent(own) for own in pulls.reshape(n_classes, -1)])


class ByClass(NamedTuple):
    """How some variables, in rising order, fall into classes and columns."""

    columns: Array
    """Those that any class has."""
    places: Array
    """Each variable's place among them."""
    firsts: Array
    """Class k has the variables firsts[k]:firsts[k + 1]."""


def split_by_class(variables: Array, n: int, n_classes: int) -> ByClass:
    block = n // n_classes
    within = variables % block
    columns = np.flatnonzero(np.bincount(within))
    firsts = variables.searchsorted(np.arange(0, n + 1, block))
    return ByClass(columns, columns.searchsorted(within), firsts)


class ClassSums(LossSums):
    def __init__(self, smooth: MultinomialTerms, passes: Passes, host: Host) -> None:
        self.host = host
        self._smooth = smooth
        self._passes = passes
        shape = smooth.n_classes, passes.n_rows
        smooth.storage.require_room(
            8 * _ARRAYS_OF_CHANCES * math.prod(shape),
            f"a fit of {smooth.n_classes:,} classes to {smooth.n_rows:,} rows",
        )
        self._sweep = class_passes.ClassSweep(
            parts=passes.parts,
            target=smooth.target,
            weight=smooth.weight,
            x=np.zeros((smooth.n_classes, smooth.block)),
            chances=smooth.storage.zeros(*shape),
            held=smooth.storage.zeros(*shape),
            pulls=np.zeros((smooth.n_classes, len(passes.new_pulls()))),
            facts=np.zeros((len(passes.parts.agent), N_FACTS)),
        )
        self._task = passes.task_for_classes(smooth.n_classes)
        self.own = new_evaluation(self._sweep.x.ravel(), self._sweep.pulls.ravel())
        sweeping = self._task.service(class_passes.class_sweep_step, self._sweep)
        op = evaluation.ClassExpansion(own=self.own, sweep=self._sweep, sweeping=sweeping)
        self.expansion = Service.bind(evaluation.expand_classes, op)

    def hessian(self, columns: Array, n_known: int, out: Array) -> Service:
        smooth = self._smooth
        used, places, firsts = split_by_class(columns, smooth.n, smooth.n_classes)
        curvature = smooth.storage.zeros(self._passes.n_rows)
        gram = np.empty((len(used), len(used)))
        op = evaluation.ClassHessian(
            sweep=self._sweep,
            firsts=firsts,
            places=places,
            curvature=curvature,
            summing=self._passes.hessian(curvature, NONE, used, 0, gram),
            gram=gram,
            out=out,
        )
        return Service.bind(evaluation.sum_class_hessian, op)

    def _mean_curvature(self) -> Array:
        chances = self._sweep.chances
        curvature = np.einsum("kr,kr->r", chances, 1 - chances) / len(chances)
        return np.asarray(self._smooth.weight * curvature)

    def moments(self) -> Moments:
        n_classes = self._smooth.n_classes
        self._sweep.held[:] = self._sweep.chances
        firsts, seconds = self._passes.moments(self._mean_curvature())
        return Moments(np.tile(firsts, n_classes), np.tile(seconds, n_classes))

    def common_block(self, variables: Array) -> Array:
        """Return the mean of the classes' own blocks of the Hessian, on the variables' columns."""
        used = split_by_class(variables, self._smooth.n, self._smooth.n_classes).columns
        gram = np.empty((len(used), len(used)))
        curvature = self._mean_curvature()
        self.host.perform(self._passes.hessian(curvature, NONE, used, 0, gram))
        return gram

    @functools.cached_property
    def _product(self) -> class_passes.ClassSweep:
        sweep = self._sweep
        return sweep.with_fields(x=sweep.x.copy(), pulls=sweep.pulls.copy(), is_product=True)

    def product(self, v: Array) -> Array:
        op = self._product
        op.x[:] = self._smooth.blocks(v)
        self._task.run(class_passes.class_sweep_step, op)
        return np.concatenate(list(map(self._passes.total, op.pulls)))

    def gradients_by_agent(self) -> Callable[[Array], Array]:
        return functools.partial(_side_by_side, self._passes.by_agent(), self._smooth.n_classes)
