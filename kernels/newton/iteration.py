"""The regularized proximal Newton method (Yue, Zhou and So), as the root of the tree runs it.

For F = f + g, each round begins with F and ∇f at a trial point:

    if F did not fall enough:  shorten the step d, and raise μ                     (acceptance.py)
    else:                      x = the trial
                               choose the variables that may move                  (pricing.py)
                               renew ∇²f(x) if the rows' curvature has drifted     (model.py)
                               d = argmin ∇f(x)·d + ½ dᵀ(∇²f(x) + μD)d + g(x + d)  (subproblem.py)
                               lower μ, and read the error from d                  (proposal.py)
    tell the agents the next trial

Whatever involves the agents or the penalties is a service, which a kernel or Python may provide.
The solver never declares convergence. It reports the size of d, and the certificate decides.
"""

import math

from ..algebra.measures import sum_of_squares
from ..algebra.vectors import copy
from ..compiler.jit import helper, kernel
from ..compiler.records import Record
from ..runtime.services import Service, Trouble, serve
from ..smooth.summed.passes import CURVATURE, DRIFTED, VALUE
from .acceptance import SUFFICIENT_FALL, retreat, rise_to_trial
from .log import Log, log_round
from .model import damp
from .root import Root, stay
from .state import RUNNING, STALLED, TOO_WIDE, Point, Verdict
from .subproblem import pose

# While the working set grows, so many subproblems get only some sweeps of coordinate descent.
_MOST_ROUGH_SOLVES = 6
# Twenty rounds are usual. A nearly piecewise linear loss can need a few for each feature.
_MOST_ROUNDS = 3000


class Iteration(Record):
    root: Root
    proposing: Service
    log: Log
    claimed_below: float = 0.0
    """An error of at most this size is a claim."""
    trouble: Trouble


@helper
def _keep(point: Point, verdict: Verdict) -> None:
    copy(point.x, verdict.x)
    point.damping = verdict.damping
    point.cap_level = verdict.cap_level


@helper
def _renew_model(root: Root) -> None:
    """Build the model from the sums that the agents have just taken at the trial."""
    model = root.choice.problem.model
    model.total_curvature = root.there.totals[CURVATURE]
    serve(root.choice.building)
    model.is_summed = model.is_finite
    root.there.totals[DRIFTED] = 0
    _keep(root.summed_at, root.verdict)


@helper
def _solve_subproblem(root: Root, ridge_value: float) -> None:
    choice = root.choice
    problem = choice.problem
    model = problem.model
    there = root.there
    if not model.is_summed or there.totals[DRIFTED] > model.bearable_drift:
        serve(choice.summing)
        _renew_model(root)
    damp(model, root.verdict.damping)
    pose(problem, root.accepted.x, there.gradient, there.totals, ridge_value)
    problem.is_rough = not choice.is_complete and root.counts.rough_solves < _MOST_ROUGH_SOLVES
    root.counts.rough_solves += problem.is_rough
    problem.has_exact_loss = root.is_quadratic
    problem.last_error = root.verdict.error
    problem.loss_to_edge = there.totals[VALUE] if root.has_edge else math.inf
    serve(choice.solving)
    root.verdict.n_inner = problem.n_inner


@helper
def _judge(root: Root, proposing: Service) -> None:
    """Judge the trial, and choose the next."""
    verdict = root.verdict
    step = root.step
    ridge_value = 0.5 * sum_of_squares(root.ridge, verdict.x)
    smooth_value = root.there.totals[VALUE] + ridge_value
    rise = rise_to_trial(root, smooth_value)
    verdict.was_accepted = rise <= -SUFFICIENT_FALL * step.fraction * step.curvature
    if not verdict.was_accepted:
        retreat(root, rise)
        return
    _keep(root.accepted, verdict)
    root.smooth_value = smooth_value
    if not root.choice.problem.is_paused:
        serve(root.choosing)
    if root.choice.is_too_wide:
        verdict.status = TOO_WIDE
        stay(root)
        return
    _solve_subproblem(root, ridge_value)
    if root.choice.problem.is_paused:
        # A pause is no step, so it does not count towards the limit on rounds.
        root.counts.rounds -= 1
        stay(root)
    else:
        serve(proposing)


@kernel
def run(op: Iteration, count: int) -> int:
    """Run rounds until one has something to claim, but at most `count`. Returns their number."""
    root = op.root
    verdict = root.verdict
    for done in range(1, count + 1):
        if not root.is_evaluated:
            serve(root.evaluating)
        if verdict.wants_hessian:
            _renew_model(root)
        root.is_evaluated = False
        root.counts.rounds += 1
        verdict.status = RUNNING if root.counts.rounds < _MOST_ROUNDS else STALLED
        verdict.wants_hessian = False
        verdict.n_inner = 0
        _judge(root, op.proposing)
        serve(root.telling)
        log_round(op.log, verdict)
        if verdict.status != RUNNING or verdict.error <= op.claimed_below:
            return done
        if op.trouble.has_failed:
            return done
    return count
