"""Numbers as they are written in tables: with a decimal point or comma, and perhaps grouped in
thousands.
"""

import math
import re
from collections.abc import Iterable

_TRUTH = {"true": 1.0, "false": 0.0}
_OTHER_MARK = {".": ",", ",": "."}
# Such as 1,234: one and a bit, or over a thousand.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def _pattern(mark: str) -> re.Pattern[str]:
    decimal, group = re.escape(mark), re.escape(_OTHER_MARK[mark])
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+"
    return re.compile(
        rf"[-+]?(?:(?:{whole})(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )


_NUMBER = {mark: _pattern(mark) for mark in _OTHER_MARK}


MISSING = ("", "na", "n/a", "nan", "null", "none", "?", "-", ".", "#n/a", "<na>")
_LONGEST = 400


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_infinite(cell: str) -> bool:
    return cell.lower().removeprefix("-").removeprefix("+") in ("inf", "infinity", "∞")


def is_number(cell: str) -> bool:
    return (
        cell.lower() in _TRUTH
        or len(cell) < _LONGEST
        and any(pattern.fullmatch(cell) for pattern in _NUMBER.values())
    )


def proven_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first number that can be read in one way only."""
    for cell in cells:
        if ("." in cell or "," in cell) and len(cell) < _LONGEST:
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(fits) == 1:
                return fits[0]
    return None


def parse(cell: str, mark: str | None, is_stated: bool) -> float:
    """Raises ValueError with the cause. `is_stated` means that the user named the decimal mark."""
    if len(cell) >= _LONGEST or is_infinite(cell):
        raise ValueError(f"{cell[:40]!r} is {'infinite' if is_infinite(cell) else 'not a number'}")
    if cell.lower() in _TRUTH:
        return _TRUTH[cell.lower()]
    if _AMBIGUOUS.fullmatch(cell) and not is_stated and (mark is None or mark not in cell):
        raise ValueError(f"{cell!r} is ambiguous; set decimal to '.' or ','")
    if not _NUMBER[mark or "."].fullmatch(cell):
        raise ValueError(
            f"{cell!r} does not use {mark!r} as its decimal mark"
            if is_number(cell)
            else f"{cell!r} is not a number"
        )
    value = float(re.sub(r"[^-+\deE" + (mark or ".") + "]", "", cell).replace(",", "."))
    if not math.isfinite(value):
        raise ValueError(f"{cell!r} is infinite")
    return value


def is_special(cell: str) -> bool:
    """Whether it reads as a number that would be written in quite another way, as
    True and 007 do.
    """
    return cell.lower() in _TRUTH or bool(re.fullmatch(r"0[0-9]+", cell))
