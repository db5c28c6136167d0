"""Checks a table's target and times while their lines are still known, and reads its events."""

import numpy as np

from ..._base.checks import Array
from ..._base.names import plain
from ..dataset import Reading
from . import numerals
from .table import Table

_ANSWERS = {"yes": 1.0, "y": 1.0, "no": 0.0, "n": 0.0}


def require_sound(table: Table, column: int, lines: Array, is_sound: Array, cause: str) -> None:
    if not is_sound.all():
        raise table.fault(lines[is_sound.argmin()], f"{table.title(column)}: {cause}")


def _event(cell: str | float, wanted: object) -> float:
    """Return 1 for an event, 0 for a censored row, and anything else if that is not known."""
    if wanted is None:
        return _ANSWERS.get(plain(cell), np.nan) if isinstance(cell, str) else cell
    text = str(wanted)
    if isinstance(cell, str) or not numerals.is_number(text):
        return float(plain(str(cell)) == plain(text))
    return float(cell == numerals.parse(text, ".", True))


def events_in(table: Table, column: int, lines: Array, cells: Array, reading: Reading) -> Array:
    """A site may have only one code, so no file can show by itself that 1 means censored."""
    codes, places = np.unique(cells, return_inverse=True)
    events = np.array([_event(code, reading.event_value) for code in codes.tolist()])[places]
    is_sound = (events == 0) | (events == 1)
    listed = ", ".join(str(code).removesuffix(".0") for code in codes[:5].tolist())
    cause = (
        f"an event must be 0 or 1, true or false, or yes or no, but the column has {listed}; say"
        " which is the event with event_value (--event-value)"
    )
    require_sound(table, column, lines, is_sound, cause)
    return events
