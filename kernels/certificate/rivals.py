"""The rows with which each row of a stratum is compared. `smooth/strata.py` has the notation."""

from ..compiler.jit import kernel
from ..compiler.records import Bytes, Int32s, Integers, Vector
from ..compiler.simd import LANES, at
from ..smooth.layout import Rows


@kernel
def find_rivals(
    rows: Rows, order: Int32s, ends: Bytes, z: Vector, is_rival: Bytes, rivals: Integers
) -> None:
    """Give each row the rival with the largest z up to the end of its group, or else itself."""
    for agent in range(rows.plans.size):
        top = LANES * rows.plans[agent].panel_at
        best = -1
        start = top
        for position in range(top, top + rows.plans[agent].n_rows):
            row = top + at(order, position)
            if is_rival[row] and (best < 0 or z[row] > z[best]):
                best = row
            if at(ends, position):
                for member in range(start, position + 1):
                    row = top + at(order, member)
                    rivals[row] = row if best < 0 else best
                start = position + 1
