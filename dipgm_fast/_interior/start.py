"""The first round, which finds the problem's usual sizes and a point well inside the limits."""

import numpy as np

from .._scaling.vectors import inner
from . import agents as asked
from .state import ON_PATH, STALLED, RootState, Told, typical

# So many passes even out the columns of a program's constraints.
_N_EQUILIBRATIONS = 4
# At the start, a margin is taken to be at least this share of a typical length of x.
_LEAST_MARGIN = 0.1
# A start that is too near the limits crawls, while one that is too far costs only a step or two.
_WIDER_MARGINS = 10
_WIDER_FORCES = 3


def _equilibrate(root: RootState) -> asked.Gauged:
    """Data set the columns' units. Without data, the constraints have their say too."""
    gauged = root.ask(asked.Gauge(root.unit, root.x))
    for _ in range(0 if root.smooth.loss.has_rows else _N_EQUILIBRATIONS):
        mass = gauged.mass
        if not mass.any():
            break
        root.unit = root.unit / np.sqrt(np.where(mass, mass / mass[mass > 0].mean(), 1.0))
        gauged = root.ask(asked.Gauge(root.unit, root.x))
    return gauged


def _usual_stiffness(root: RootState, gauged: asked.Gauged) -> float:
    """Return the larger of the loss's curvature, and a usual force over a usual margin."""
    equations = root.ask(asked.Relax(root.x, 0.0))
    diagonal = root.matrix.entries_in(equations.matrix)[root.matrix.diagonal]
    curvature = float((diagonal * root.unit**2).mean())
    root.progress.curvature = curvature
    root.progress.force = typical(root.unit * equations.smooth.gradient)
    force = root.progress.force + gauged.radius / (gauged.n_two_sided or 1.0)
    if not gauged.usual_margin:
        return curvature or force or 1.0
    return max(curvature, force / gauged.usual_margin) or 1.0


def start(root: RootState) -> Told:
    progress = root.progress
    progress.stiffness = _usual_stiffness(root, _equilibrate(root))
    progress.first_stiffness = progress.stiffness
    equations = root.ask(asked.Relax(root.x, progress.stiffness))
    side = -(equations.smooth.gradient + equations.forces)
    step = root.factorised(equations.matrix)(side)
    if not np.isfinite(step).all():
        return Told(root.x, STALLED)
    root.x = root.x + root.safe_length(equations, step, inner(side, step), 1.0) * step

    gauged = root.ask(asked.Gauge(root.unit, root.x))
    progress.n_rows = gauged.n_rows
    progress.n_limits = gauged.n_limits
    progress.length = max(typical(root.x / root.unit), gauged.usual_margin) or 1.0
    margin = max(gauged.usual_margin, _LEAST_MARGIN * progress.length)
    progress.force = max(progress.force, progress.stiffness * margin) * _WIDER_FORCES
    margin *= _WIDER_MARGINS
    n_one_sided = gauged.n_limits - 2 * gauged.n_two_sided
    of_two_sided = 2 * (gauged.radius_times_violation + margin * gauged.radius)
    progress.gap = of_two_sided + n_one_sided * progress.force * margin
    progress.first_gap = progress.gap
    root.ask(asked.Begin(root.x, progress.force, progress.gap / (gauged.n_limits or 1.0)))
    return Told(root.x, ON_PATH)
