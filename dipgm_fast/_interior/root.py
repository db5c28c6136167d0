"""The root's side of the method. Each round sums one matrix, and factorises it.

    start from the point at which every row is a spring
    repeat
        take Mehrotra's predictor and corrector along the central path
        once the gap is small, guess the optimal face, and solve on it
    until that solution is optimal

The matrix is the Hessian plus Σ_r stiffness_r·a_r·a_rᵀ. The steps do not depend on the units of the
columns or rows, which only set the start and keep the matrix regular.
"""

from .finish import solve_on_face
from .path import follow_path
from .start import start
from .state import AT_START, ON_PATH, TO_FACE, RootState, Told


def take_round(root: RootState) -> Told:
    phase = root.progress.phase
    if phase == AT_START:
        told = start(root)
    elif phase == ON_PATH:
        told = follow_path(root)
    else:
        told = solve_on_face(root, is_new=phase == TO_FACE)
    root.progress.phase = told.phase
    return told
