"""The gradient of all the agents' smooth terms at one point."""

import numpy as np

from .._base.checks import Array
from .._machine.aligned import aligned_zeros
from .._machine.threads import Task
from .caps import NO_CAP
from .multinomial import MultinomialTerms
from .terms import NO_CAPS, SmoothTerms


def whole_gradient(smooth: SmoothTerms, x: Array, n_threads: int) -> Array:
    if smooth.loss.kink is not None:
        raise ValueError(f"the {smooth.loss.name} loss has a kink, and so no gradient")
    point = x.copy()
    if isinstance(smooth, MultinomialTerms) and smooth.has_intercept:
        # The loss ignores their sum, which the solvers' gradient would pull to 0.
        intercepts = smooth.blocks(point)[:, -1]
        intercepts -= intercepts.mean()
    points = aligned_zeros(smooth.n_agents, smooth.width)
    points[:, : smooth.n] = point
    out = aligned_zeros(smooth.n_agents, smooth.width)
    caps = NO_CAPS
    if smooth.loss.caps is not None:
        caps = smooth.derived("no caps", lambda: smooth.per_row(np.full(smooth.n_agents, NO_CAP)))
    step, kind, record = smooth.gradient(caps, n_threads)
    Task(smooth.costs, smooth.scratch_size, n_threads).run(
        step, kind(smooth=record, x=points, out=out)
    )
    gradient = out[:, : smooth.n].sum(axis=0)
    if (term := smooth.model.term) is not None:
        gradient += smooth.n_agents * smooth.term_at(term.slopes, x)
    return gradient
