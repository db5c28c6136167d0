"""Each agent's own problem, solved in full, as ADMM asks."""

import math

from ..algebra.vectors import EPSILON, copy, dot, squared_distance, squared_length
from ..compiler.jit import invoke, kernel
from ..compiler.records import Matrix, Record, Vector
from ..prox.proximal import Penalties, apply_prox
from ..runtime.machine import Step, Workspace
from ..runtime.rounds import CAPPED, GRADIENTS, INNER

# A local problem is solved once its gradient mapping is this share of the move from the start, so
# that ADMM's iterates are those of exact local solves.
_ACCURACY = 1e-9


class LocalProblem(Record):
    """out_i = argmin f_i + g_i + ‖u − v_i‖² / (2 steps_i), from `start`. `gradient` maps `point` to
    `slope`.
    """

    penalties: Penalties
    gradient: Step
    lipschitz: Vector
    steps: Vector
    v: Matrix
    start: Matrix
    point: Matrix
    slope: Matrix
    out: Matrix


@kernel
def local_minimum_step(
    op: LocalProblem, first: int, last: int, sums: Vector, work: Workspace
) -> None:
    """Nesterov's method for strongly convex problems, until the error is a billionth of the move,
    or rounding.
    """
    limit = op.penalties.schedule.limit
    for agent in range(first, last):
        v = op.v[agent]
        point = op.point[agent]
        slope = op.slope[agent]
        out = op.out[agent]
        pull = 1.0 / op.steps[agent]
        step = 1.0 / (op.lipschitz[agent] + pull)
        momentum = (1 - math.sqrt(step * pull)) / (1 + math.sqrt(step * pull))
        trial = work.scratch[work.scratch.size - v.size :]
        copy(out, op.start[agent])
        copy(point, out)
        work.tolerance = 0.0
        work.limit = limit
        work.iterations = 0
        work.capped = False
        count = 0
        done = False
        while not done and count < limit:
            invoke(op.gradient, agent, agent + 1, sums, work)
            for j in range(v.size):
                slope[j] = point[j] - step * (slope[j] + pull * (point[j] - v[j]))
            apply_prox(op.penalties, agent, slope, step, trial, work)
            enough = (_ACCURACY * step * pull) ** 2 * squared_distance(trial, op.start[agent])
            rounding = (4 * EPSILON) ** 2 * (squared_length(slope, work.metric) + dot(v, v))
            done = not squared_distance(trial, point) > max(enough, rounding)
            for j in range(v.size):
                point[j] = trial[j] + momentum * (trial[j] - out[j])
                out[j] = trial[j]
            count += 1
        sums[INNER] += count + work.iterations
        sums[GRADIENTS] += count - 1
        sums[CAPPED] += work.capped or not done
