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
    decimal = re.escape(mark)
    group = re.escape(_OTHER_MARK[mark])
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+"
    return re.compile(
        rf"[-+]?(?:(?:{whole})(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )


_NUMBER = {mark: _pattern(mark) for mark in _OTHER_MARK}


MISSING = ("", "na", "n/a", "nan", "null", "none", "?", "-", ".", "#n/a", "<na>")
# A double written out in full has fewer characters, and longer cells would slow the patterns.
_LONGEST = 400


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_infinite(cell: str) -> bool:
    return cell.lower().removeprefix("-").removeprefix("+") in ("inf", "infinity", "∞")


def is_number(cell: str) -> bool:
    if is_truth(cell):
        return True
    return len(cell) < _LONGEST and any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def proven_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first number that can be read in one way only."""
    for cell in cells:
        if ("." in cell or "," in cell) and len(cell) < _LONGEST:
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(fits) == 1:
                return fits[0]
    return None


def parse(cell: str, mark: str | None, is_stated: bool) -> float:
    """Return a cell's number, or raise ValueError.

    `is_stated` means that the user named the mark.
    """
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


def is_truth(cell: str) -> bool:
    return cell.lower() in _TRUTH


def is_code(cell: str) -> bool:
    """Whether it is digits that a double would not give back: with a leading 0, or too many."""
    if not (cell.isascii() and cell.isdigit()):
        return False
    has_leading_zero = cell[0] == "0" and len(cell) > 1
    return has_leading_zero or len(cell) >= _LONGEST or int(cell) > 2**53


def is_whole(cell: str) -> bool:
    return is_truth(cell) or cell.lstrip("+-").isdigit()


def differ_in_last_zeros(cells: Iterable[str]) -> bool:
    """Whether two decimals are the same number, as the diagnoses 250.0 and 250.00 are."""
    decimals = {cell for cell in cells if "." in cell}
    return len({cell.rstrip("0") for cell in decimals}) < len(decimals)
