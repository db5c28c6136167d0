"""Decimal numbers to doubles, correctly rounded, or else declined."""

import math
from fractions import Fraction

import numpy as np

from ..compiler.jit import exact, helper
from ..compiler.records import Bytes, Matrix

LARGEST_POWER = 250
_MOST_DIGITS = 18
_FULL = 10 ** (_MOST_DIGITS - 1)
_SPLITTER = 2.0**27 + 1


def powers_of_ten() -> Matrix:
    """Each as the sum of two doubles."""
    powers = [Fraction(10) ** k for k in range(-LARGEST_POWER, LARGEST_POWER + 1)]
    return np.array([(float(power), float(power - Fraction(float(power)))) for power in powers])


@exact
def _scaled(digits: int, high: float, low: float) -> float:
    """digits·(high + low), from a product of twice the precision. NaN if that is too near a tie to
    round.
    """
    a = float(digits)
    product = a * high
    a_split = _SPLITTER * a
    b_split = _SPLITTER * high
    a_high = a_split - (a_split - a)
    b_high = b_split - (b_split - high)
    a_low = a - a_high
    b_low = high - b_high
    rest = ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low
    rest += a * low + float(digits - int(a)) * high
    # Digits past the eighteenth were dropped.
    doubt = 1e-28 * product + (high if digits >= _FULL else 0.0)
    return product + rest if product + (rest - doubt) == product + (rest + doubt) else math.nan


@helper
def digit_at(text: Bytes, p: int) -> int:
    """Or -1."""
    return text[p] - 48 if 48 <= text[p] <= 57 else -1


@helper
def read_number(text: Bytes, p: int, powers: Matrix) -> tuple[float, int]:
    """The number that starts at p, and where it ends: at p itself if there is none. The text ends
    in a newline.
    """
    start = p
    sign = -1.0 if text[p] == 45 else 1.0
    p += text[p] == 45 or text[p] == 43
    digits = power = n_digits = 0
    has_point = False
    while True:
        digit = digit_at(text, p)
        if digit >= 0:
            has_room = digits < _FULL
            digits = 10 * digits + digit if has_room else digits
            n_digits = n_digits + 1
            power += (not has_room) - has_point
        elif text[p] == 46 and not has_point:
            has_point = True
        else:
            break
        p += 1
    if n_digits == 0:
        return 0.0, start
    if text[p] | 32 == 101:
        exponent = 0
        way = -1 if text[p + 1] == 45 else 1
        p += 1 + (text[p + 1] == 45 or text[p + 1] == 43)
        if digit_at(text, p) < 0:
            return 0.0, start
        while digit_at(text, p) >= 0:
            exponent = min(10 * exponent + digit_at(text, p), 1_000_000_000)
            p = p + 1
        power += way * exponent
    if digits < 2**53 and -22 <= power <= 0:
        return sign * digits / powers[LARGEST_POWER - power, 0], p
    if abs(power) > LARGEST_POWER:
        return math.nan, p
    return sign * _scaled(
        digits, powers[LARGEST_POWER + power, 0], powers[LARGEST_POWER + power, 1]
    ), p
