"""A round that solves on the face which the agents have guessed, as `face.py` describes."""

import math

import numpy as np
from dipgm_kernels.smooth.summed.passes import SLOPES

from .._base.checks import Array
from .._scaling.vectors import length
from . import agents as asked
from .agents import Equations
from .smooth import Expanded
from .state import AT_REST, ON_FACE, ON_PATH, RootState, Told

# On a face, refinement goes on while each step is within this share of the last.
_CONTRACTION = 0.5
_MOST_REFINEMENTS = 30
# A guess is mended again while it has less than this share of the last one's wrong rows.
_MENDING = 0.5
# The relative errors at which no refinement is worth its cost, and at which the face is solved.
_EXACT = 1e-13
_SOLVED = 1e-7
# Forces that cancel to this share of their terms are balanced.
_FORCE_ROUNDING = 1e-14
# Entries that differ by this share of themselves are tied.
_TIED = 1e-11


def _gradient_terms(root: RootState, smooth: Expanded, x: Array) -> Array:
    """Return sizes that set the gradient's rounding. A usual force is the least of them."""
    columns = root.columns
    progress = root.progress
    slopes = math.sqrt(columns.n_agents * smooth.totals[SLOPES])
    usual = progress.force + slopes + progress.curvature * length(x / root.unit)
    return np.abs(smooth.gradient) + root.linear_terms + usual / root.unit


def _refined(root: RootState, equations: Equations) -> float:
    """Solve on the face with one factorisation, and return the relative error."""
    assert equations.pinned is not None
    pinned = equations.pinned.values
    solve = root.factorised(equations.matrix)
    smooth, forces = equations[:2]
    last = math.inf
    for count in range(_MOST_REFINEMENTS):
        step = solve(-(smooth.gradient + forces))
        x = np.where(pinned > -np.inf, pinned, root.on_face + step)
        smooth, forces, held_forces, terms = root.ask(asked.Refine(step, x))
        error = root.relative_error(x - root.on_face, x, smooth.totals)
        root.on_face = x
        terms += _gradient_terms(root, smooth, x)
        is_balanced = (np.abs(smooth.gradient + held_forces) <= _FORCE_ROUNDING * terms).all()
        if count and ((is_balanced and error <= _EXACT) or not error < _CONTRACTION * last):
            break
        last = error
    # Where the optimum is not unique, rounding alone moves x along the face for ever.
    return min(error, _EXACT) if is_balanced else error


def solve_on_face(root: RootState, is_new: bool) -> Told:
    progress = root.progress
    if is_new:
        root.on_face = root.x
        progress.n_wrong = math.inf
    error = _refined(root, root.ask(asked.Fix(root.on_face, *root.regularisation, is_new)))
    n_wrong, n_missed = root.ask(asked.Check(progress.length, progress.force))
    if not (n_wrong or n_missed) and error <= _SOLVED:
        return Told(_with_ties(root.on_face), AT_REST, error, is_on_face=True)
    if 0 < n_wrong < _MENDING * progress.n_wrong and math.isfinite(error):
        progress.n_wrong = n_wrong
        return Told(root.x, ON_FACE)
    return Told(root.x, ON_PATH)


def _with_ties(x: Array) -> Array:
    """Give the entries whose sizes differ only by rounding the size that most of them have."""
    sizes, places, counts = np.unique(np.abs(x), return_inverse=True, return_counts=True)
    opens_cluster = np.append(True, np.diff(sizes) > _TIED * sizes[1:])
    cluster = opens_cluster.cumsum() - 1
    # Sorting within the clusters leaves each where it was, with its commonest size first.
    commonest = np.lexsort((-counts, cluster))[opens_cluster]
    return np.sign(x) * sizes[commonest][cluster[places]]
