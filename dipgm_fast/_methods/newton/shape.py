"""How Newton's subproblem would be solved, from the problem's shape alone."""

import enum
from typing import NamedTuple

from ..._binding.penalties.form import LARGE
from ..._engine.setting import Setting
from ..._model.described import stable_key
from .working_set import FIRST_SIZE

# Among so few, choosing costs more than the smaller Hessians save.
_FEW_FEATURES = 24


class Kind(enum.Enum):
    SEPARABLE = "the leader holds a separable penalty"
    DIAGONAL = "the leader holds a large piecewise linear penalty, and the Hessian is diagonal"
    LAGRANGIAN = "any penalties, wherever they are"


class Shape(NamedTuple):
    kind: Kind
    is_shared: bool
    """Whether all agents hold the same penalty."""
    has_working_set: bool
    least_width: int
    """The order that the Hessian is sure to have."""


def penalties_are_equal(setting: Setting) -> bool:
    distinct, peers = setting.problem.holdings.distinct, setting.peers
    return peers.max(len(distinct)) == 1 and (
        peers.size == 1 or len(set(peers.gather(stable_key(distinct[0])))) == 1
    )


def shape_of(setting: Setting) -> Shape:
    smooth, peers, form = setting.smooth, setting.peers, setting.penalties.forms[0]
    is_shared, n = penalties_are_equal(setting), smooth.n_features
    if is_shared and (separable := form.separable()) is not None:
        is_whole = n <= (FIRST_SIZE if smooth.loss.is_quadratic else _FEW_FEATURES)
        return Shape(Kind.SEPARABLE, True, not is_whole, separable.n_never_pinned(n))
    if (
        is_shared
        and n >= LARGE
        and not peers.max(not smooth.has_diagonal_hessian)
        and form.all_rows()
    ):
        return Shape(Kind.DIAGONAL, True, False, 0)
    has_working_set = n > 2 * FIRST_SIZE and not peers.max(not setting.penalties.keep_signs)
    return Shape(Kind.LAGRANGIAN, is_shared, has_working_set, 0 if has_working_set else n)
