"""The weights of a path: factors on a penalty, over the range in which they change the fit.

The search begins with a fit at a weight so strong that no stronger one would change it. If all
agents hold one penalty on single features and disjoint groups, the gradient there gives the first
weight. For any other, it is found by solving, which leaves the penalties where they are. The solves
use the caller's method and conditions, so they send nothing that the path itself would not.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.checks import Array
from .._base.warnings import diverted
from .._communication.agreement import confirm_shared
from .._machine.threads import usable_threads
from .._model.network import Network
from .._model.problem import Problem, data_of
from .._results.paths import traffic_of
from .._results.traffic import Traffic, total_of
from .._scaling.coordinates import working_point
from .arguments import SolveArguments
from .prepared import BoundPenalty, PreparedSolver, bind_penalty
from .solve import communicator_for
from .threshold import proportional_blocks, threshold_of

Family = Callable[[float], Any]
"""From a weight to anything that `Problem` takes as its penalty."""

# The search climbs in long strides, as strong weights are quick to solve, and descends in short
# ones.
_CLIMB = 2.0**10
_STRONGEST = 1e40
_DESCENT = 4.0
_MOST_DESCENTS = 60
# A first-order method may be slow at some weight, and a rough fit still tells the way.
_MOST_ROUNDS = 20_000
_TOL = 1e-6
# A penalty has vanished if it is below this share of what it is for the same entries with other
# signs. Its value alone could not tell, as a large weight magnifies the rounding of differences.
_VANISHED = 1e-7
# The strongest weight is found to this share.
_PRECISION = 1e-3
# From a gradient it is known to the tolerance of the fit. It is raised by more, so that the first
# fit is sure to have exact zeros.
_ABOVE_THRESHOLD = 10 * _TOL
# A trial lies this far from the bracket's ends and above the predicted weight, so that two trials
# can close the bracket. After one that leaves more than the last share of it, the next bisects.
_FROM_ENDS = 0.9 * _PRECISION
_ABOVE_TOP = 0.4 * _PRECISION
_POOR_SHRINKING = 0.9
# A fit has stopped changing once its loss moves by less than this share of the total gain. A
# penalty that never vanishes is followed from where the first share of that gain has been made.
_SETTLED = 1e-3
_FIRST_GAIN = 1e-2
# The last weight as a share of the first, for a penalty that vanishes, as in glmnet.
_LEAST_SHARE = 1e-3
_LEAST_SHARE_IF_WIDE = 1e-2


def multiples(problem: Problem) -> Family:
    holdings = data_of(problem).holdings
    if not holdings.has_any:
        raise ValueError(
            "a path without `penalties` scales the problem's own penalty, so give it one, such as"
            " L1(1)"
        )

    def family(weight: float) -> Any:
        scaled = [weight * penalty for penalty in holdings.distinct]
        return scaled[0] if len(scaled) == 1 else [scaled[k] for k in holdings.which]

    return family


class _Fit(NamedTuple):
    weight: float
    x: Array
    objective: float
    paid: float
    """The part of the objective that grows with the weight, or 0 if it has vanished."""

    @property
    def loss(self) -> float:
        return self.objective - self.paid

    @property
    def size(self) -> float:
        """The penalty without its weight."""
        return self.paid / self.weight


class _Search:
    def __init__(
        self, problem: Problem, network: Network, family: Family, arguments: SolveArguments
    ) -> None:
        self._smooth = data_of(problem).bound.smooth
        self._family = family
        self._n_threads = usable_threads(arguments.n_threads, 1)
        arguments = dataclasses.replace(
            arguments,
            tol=min(arguments.tol, _TOL) or _TOL,
            max_iter=min(arguments.max_iter or _MOST_ROUNDS, _MOST_ROUNDS),
            x_ref=None,
            x0=None,
            callback=None,
            progress=False,
            history=False,
        )
        self._solver = PreparedSolver(data_of(problem), network, arguments)
        self._communicator = communicator_for(network, arguments.conditions)
        self._of_solves: list[Traffic] = []

    @property
    def traffic(self) -> Traffic:
        sums = self._communicator.ledger.of_iterates()
        return total_of([*self._of_solves, Traffic(sums.numbers, sums.bits, sums.hops)])

    def _bound(self, weight: float) -> list[BoundPenalty]:
        """Return the penalty at this weight and at twice that."""
        return [bind_penalty(self._family(one), self._smooth) for one in (weight, 2 * weight)]

    def fit(self, weight: float) -> _Fit:
        once, twice = self._bound(weight)
        with diverted():
            result = self._solver.solve(once)
        if result.interrupted:
            raise KeyboardInterrupt
        self._of_solves.append(traffic_of([result]) or Traffic())
        x = result.x[: self._smooth.n_features].copy()
        signs = np.random.default_rng(0).uniform(-1, 1, len(x))
        values = [
            [one.assignment.value(point, np.inf) for one in (once, twice)]
            for point in (x, signs * x)
        ]
        paid, unaligned = self._communicator.sum(np.diff(values).ravel())
        if not math.isfinite(result.objective):
            return _Fit(weight, result.x, math.nan, 0.0)
        if paid > _VANISHED * unaligned:
            return _Fit(weight, result.x, result.objective, paid)
        return _Fit(weight, result.x, result.objective - paid, 0.0)

    def climb(self) -> _Fit:
        """A fit at a weight so strong that no stronger one would change it."""
        last = self.fit(_CLIMB)
        while last.paid or math.isnan(last.objective):
            # Under NegativeLog without an intercept, the loss rises without end as x shrinks.
            if last.weight > _STRONGEST or math.isnan(last.objective):
                raise ValueError(
                    "no weight is strong enough to settle the fit; give the path its `penalties`"
                )
            found = self.fit(_CLIMB * last.weight)
            # The loss also stays the same between weights that are both far too weak. But then the
            # penalty neither shrinks nor outweighs it.
            is_binding = found.size < 0.5 * last.size or found.paid > abs(found.loss)
            if is_binding and abs(found.loss - last.loss) <= _VANISHED * abs(found.loss):
                return found
            last = found
        return last

    def vanishing_weight(self, null: _Fit) -> float:
        """The least at which the penalty is 0 at the optimum, or 1 if it is so at any weight."""
        once, twice = self._bound(1.0)
        blocks = proportional_blocks(once.assignment, twice.assignment)
        if blocks is None or self._smooth.loss.kink is not None:
            return self._search_below(null)
        communicator = self._communicator
        n_agents = self._smooth.n_agents
        confirm_shared(communicator)
        groundwork = self._solver.groundwork
        survey = groundwork.survey_of(self._smooth, communicator, self._n_threads)
        if survey.has_constant_target:
            return 1.0
        slopes = groundwork.slopes_of(survey, n_agents, self._n_threads)
        own = slopes.at(working_point(survey.coordinates, null.x)[None]).gradients.values[0]
        gradient = communicator.sum(own)[: self._smooth.n_features] / n_agents
        return (1 + _ABOVE_THRESHOLD) * threshold_of(blocks, gradient) or 1.0

    def _search_below(self, null: _Fit) -> float:
        high = null.weight
        for _ in range(_MOST_DESCENTS):
            low = self.fit(high / _DESCENT)
            if low.paid:
                break
            high = low.weight
        else:
            return 1.0
        degree = 2 if self._smooth.loss.kink is None else 1
        is_bisecting = False
        while high > (1 + _PRECISION) * low.weight:
            # Near that weight the objective is a parabola with its top there, or a line if the loss
            # has a kink. The trial is kept a little above the top, and off both ends, so that it
            # can close the bracket.
            top = low.weight * (1 + degree * (null.objective - low.objective) / low.paid)
            margin = 1 + _FROM_ENDS
            trial = min(max((1 + _ABOVE_TOP) * top, margin * low.weight), high / margin)
            width = high - low.weight
            found = self.fit(low.weight + width / 2 if is_bisecting else trial)
            if found.paid:
                low = found
            else:
                high = found.weight
            is_bisecting = not is_bisecting and high - low.weight > _POOR_SHRINKING * width
        return high

    def changing_range(self, null: _Fit) -> tuple[float, float]:
        """For a penalty that never vanishes, the weights between which the loss makes its gain."""
        fits = [null]
        for _ in range(_MOST_DESCENTS):
            last = fits[-1]
            found = self.fit(fits[-1].weight / _DESCENT)
            if math.isnan(found.loss):
                break
            fits.append(found)
            gain = null.loss - found.loss
            has_begun = gain > _VANISHED * abs(null.loss) / _SETTLED
            # Between columns of very different scales the loss pauses, while the fit still grows.
            has_grown = found.size > 2 * last.size
            if has_begun and last.loss - found.loss <= _SETTLED * gain and not has_grown:
                break
        weights = np.array([fit.weight for fit in fits])
        gains = null.loss - np.array([fit.loss for fit in fits])
        if not gains[-1] > 0:
            return 1.0, _LEAST_SHARE
        strongest = weights[gains <= _FIRST_GAIN * gains[-1]][-1]
        return float(strongest), float(weights[gains >= (1 - _SETTLED) * gains[-1]][0])


def path_weights(
    problems: Sequence[Problem],
    network: Network,
    family: Family,
    arguments: SolveArguments,
    n_weights: int,
    least_share: float | None,
) -> tuple[Array, Traffic]:
    """Falling weights that suit all the problems, and the traffic of finding them."""
    count = checks.integer("n_weights", n_weights, 1)
    if least_share is not None and checks.real("least_share", least_share, positive=True) > 1:
        raise ValueError(f"least_share must be at most 1, not {least_share}")
    n_features = problems[0].n_features
    n_rows = np.count_nonzero(data_of(problems[0]).bound.smooth.weight) or n_features
    share = _LEAST_SHARE_IF_WIDE if n_rows < n_features else _LEAST_SHARE
    searches = [_Search(problem, network, family, arguments) for problem in problems]
    strongest = 0.0
    for search in searches:
        null = search.climb()
        if null.paid:
            first, last = search.changing_range(null)
            share = min(share, last / first)
        else:
            first = search.vanishing_weight(null)
        strongest = max(strongest, first)
    weights = strongest * np.geomspace(1, least_share or share, count)
    return weights, total_of(search.traffic for search in searches)
