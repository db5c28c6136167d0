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


class Restriction:
    """The Hessian on some columns. `multiplying` writes its product with `step` into `product`."""

    def __init__(self, sums: "LossSums", columns: Array) -> None:
        self.columns = columns
        self.step, self.product = np.zeros((2, len(columns)))
        self.multiplying = sums.host.service(self._multiply)
        self._sums = sums

    def _multiply(self) -> None:
        whole = np.zeros(len(self._sums.own.x))
        whole[self.columns] = self.step
        self._sums.product(whole).take(self.columns, out=self.product)

    def moments(self) -> Moments:
        firsts, seconds = self._sums.moments()
        return Moments(firsts[self.columns], seconds[self.columns])


class LossSums(abc.ABC):
    """The loss, summed over this process's agents. All else refers to the point last expanded."""

    host: Host
    own: Evaluation
    expansion: Service
    """Takes the sums at the point that `own` has."""

    can_narrow = False

    def narrowed_to(self, columns: Array) -> Service:
        """Return an expansion for points that are 0 but in these columns, which reads only those.

        It leaves the other entries of the gradient as they are.
        """
        raise NotImplementedError

    def expand(self, x: Array, damping: float, cap_level: float) -> Evaluation:
        self.own.x[:] = x
        self.own.damping = damping
        self.own.cap_level = cap_level
        self.host.perform(self.expansion)
        return self.own

    def restricted_to(self, columns: Array) -> Restriction:
        return Restriction(self, columns)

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
