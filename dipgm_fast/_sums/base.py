"""What every kind of loss offers to those who work with the sum over the agents."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dipgm_kernels.runtime.services import Service
from dipgm_kernels.smooth.summed.evaluation import Evaluation
from dipgm_kernels.smooth.summed.passes import N_TOTALS

from .._base.checks import Array
from .._machine.host import Host


class Moments(NamedTuple):
    """Each column's weighted sum, and weighted sum of squares."""

    firsts: Array
    seconds: Array


def new_evaluation(x: Array, pulls: Array) -> Evaluation:
    return Evaluation(x=x, gradient=np.zeros(len(x)), totals=np.zeros(N_TOTALS), pulls=pulls)


class LossSums(abc.ABC):
    """The loss, summed over this process's agents. All else refers to the point last expanded."""

    host: Host
    own: Evaluation
    expansion: Service
    """Takes the sums at the point that `own` has."""

    def expand(self, x: Array, damping: float, cap_level: float) -> Evaluation:
        self.own.x[:] = x
        self.own.damping = damping
        self.own.cap_level = cap_level
        self.host.perform(self.expansion)
        return self.own

    @abc.abstractmethod
    def hessian(self, columns: Array, n_known: int, out: Array) -> Service:
        """Return the service that writes the Hessian on these columns. Drift is measured from it.

        The entries among the first `n_known` columns are not wanted, and may be left as they are.
        """

    @abc.abstractmethod
    def moments(self) -> Moments:
        """Return the moments under the rows' curvatures, so `seconds` is the Hessian's diagonal.

        Classes all get their mean, so that scaling by it keeps apart the flat direction in which
        they move together.
        """

    @abc.abstractmethod
    def product(self, v: Array) -> Array:
        """Return the Hessian times v."""

    @abc.abstractmethod
    def gradients_by_agent(self) -> Callable[[Array], Array]:
        """Return the function from an evaluation's pulls to each agent's gradient."""
