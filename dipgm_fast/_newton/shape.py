"""How Newton's subproblem is to be solved, from the problem's shape alone."""

import enum
from typing import NamedTuple

import numpy as np
from dipgm_kernels.newton.subproblems.pricing import FIRST_SIZE

from .._communication.agreement import marks_agree, penalty_marks
from .._engine.context import SolveContext
from .._forms.blockwise import Blockwise, blockwise
from .._forms.form import LARGE
from .._forms.pieces import Block, restrictable_block
from .._scaling.survey import has_unused_columns

# Among so few, choosing costs more than the smaller Hessians save.
_FEW_FEATURES = 24
# The method of multipliers factorises a matrix in each step, and is too slow on more than so many.
MOST_COUPLED_FEATURES = 600
# What keeps penalties from a working set without a matrix. The agents agree on the worst.
_NO_OBSTACLE, _NEEDS_MATRIX, _CHANGES_SIGNS = range(3)


class Kind(enum.Enum):
    SEPARABLE = "the root holds a penalty that separates into features and disjoint groups"
    INTERIOR = "the root holds a large piecewise linear penalty, and the Hessian is diagonal"
    MULTIPLIERS = "any penalties, wherever they are"


class Shape(NamedTuple):
    kind: Kind
    is_shared: bool
    """Whether all agents hold the same penalty."""
    has_working_set: bool
    least_width: int
    """The order that the Hessian is sure to have."""
    constrains: bool
    has_unused_columns: bool
    blocks: Blockwise | None = None
    """The penalty of the separable kind."""
    prox_block: Block | None = None
    """The shared penalty, if it has a working set and proximal gradient steps can take it."""
    needs_matrix: bool = False
    """Whether some penalty's curvature can be had only as a dense matrix."""


def _is_ridge(penalty: Blockwise, constrains: bool) -> bool:
    """Whether nothing holds a feature at rest, so that a working set would have them all."""
    return not (constrains or penalty.owners is not None or np.count_nonzero(penalty.separable.l1))


def shape_of(context: SolveContext) -> Shape:
    """The agents agree on it with one maximum, of a few flags and their penalties' digests."""
    smooth = context.smooth
    penalties = context.penalties
    form = penalties.forms[0]
    n = smooth.n_features
    separable = blockwise(form)
    may_denoise = separable is None and n >= LARGE and len(penalties.forms) == 1
    if form.keeps_signs and len(penalties.forms) == 1:
        obstacle = _NEEDS_MATRIX if form.needs_matrix else _NO_OBSTACLE
    elif penalties.keep_signs:
        obstacle = _NEEDS_MATRIX if penalties.need_matrix else _NO_OBSTACLE
    else:
        obstacle = _CHANGES_SIGNS
    flags = [
        not (may_denoise and smooth.has_diagonal_hessian and form.all_rows()),
        obstacle,
        penalties.constrains,
        has_unused_columns(smooth),
    ]
    marks = penalty_marks(context.problem, context.communicator)
    found = context.communicator.maximum(np.array(flags + marks)).tolist()
    is_coupled, worst_obstacle, constrains, has_unused = found[: len(flags)]
    changes_signs = worst_obstacle == _CHANGES_SIGNS
    needs_matrix = worst_obstacle >= _NEEDS_MATRIX
    rest = bool(constrains), bool(has_unused)
    is_shared = marks_agree(found[len(flags) :])
    if is_shared and separable is not None:
        is_whole = n <= _FEW_FEATURES or (
            n <= FIRST_SIZE and (smooth.loss.is_quadratic or _is_ridge(separable, bool(constrains)))
        )
        return Shape(Kind.SEPARABLE, True, not is_whole, 0, *rest, separable)
    if is_shared and not is_coupled:
        return Shape(Kind.INTERIOR, True, False, 0, *rest)
    is_wide = n > (MOST_COUPLED_FEATURES if changes_signs else 2 * FIRST_SIZE)
    prox_block = restrictable_block(form, context.graph.n_agents) if is_shared and is_wide else None
    has_working_set = is_wide and (prox_block is not None or not changes_signs)
    return Shape(
        kind=Kind.MULTIPLIERS,
        is_shared=is_shared,
        has_working_set=has_working_set,
        least_width=0 if has_working_set else n,
        constrains=bool(constrains),
        has_unused_columns=bool(has_unused),
        prox_block=prox_block,
        needs_matrix=needs_matrix,
    )
