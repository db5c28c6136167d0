"""Decimal numbers to doubles, correctly rounded, or else declined."""

import math
from fractions import Fraction

import numpy as np

from ..compiler.jit import exact, helper
from ..compiler.records import Bytes, Matrix

# Past this power of ten the exact products could overflow, so the number is declined.
LARGEST_POWER = 250
# So many digits fit in a 64-bit integer.
_MOST_DIGITS = 18
_FULL = 10 ** (_MOST_DIGITS - 1)
# Dekker's constant, which splits a double into two halves whose products are exact.
_SPLITTER = 2.0**27 + 1
# A bound on the relative error of a product in twice the precision.
_PRODUCT_ERROR = 1e-28
# Integers and powers of ten up to these are exact doubles, so their quotient is rounded correctly.
_EXACT_INTEGER = 2**53
_EXACT_POWER = 22
# An exponent is clamped here, so that it cannot overflow while it is read.
_LARGEST_EXPONENT = 1_000_000_000

PLUS = ord("+")
_MINUS = ord("-")
_POINT = ord(".")
_ZERO = ord("0")
_SMALL_E = ord("e")
_CAPITAL_E = ord("E")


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
    doubt = _PRODUCT_ERROR * product + (high if digits >= _FULL else 0.0)
    return product + rest if product + (rest - doubt) == product + (rest + doubt) else math.nan


@helper
def digit_at(text: Bytes, p: int) -> int:
    """Return the value of the digit at p, or -1 if there is none."""
    return text[p] - _ZERO if _ZERO <= text[p] <= _ZERO + 9 else -1


@helper
def read_number(text: Bytes, p: int, powers: Matrix) -> tuple[float, int]:
    """The number that starts at p, and where it ends: at p itself if there is none. The text ends
    in a newline.
    """
    start = p
    sign = -1.0 if text[p] == _MINUS else 1.0
    p += text[p] == _MINUS or text[p] == PLUS
    digits = power = n_digits = 0
    has_point = False
    while True:
        digit = digit_at(text, p)
        if digit >= 0:
            has_room = digits < _FULL
            digits = 10 * digits + digit if has_room else digits
            n_digits += 1
            power += (not has_room) - has_point
        elif text[p] == _POINT and not has_point:
            has_point = True
        else:
            break
        p += 1
    if n_digits == 0:
        return 0.0, start
    if text[p] == _SMALL_E or text[p] == _CAPITAL_E:
        exponent = 0
        way = -1 if text[p + 1] == _MINUS else 1
        p += 1 + (text[p + 1] == _MINUS or text[p + 1] == PLUS)
        if digit_at(text, p) < 0:
            return 0.0, start
        while digit_at(text, p) >= 0:
            exponent = min(10 * exponent + digit_at(text, p), _LARGEST_EXPONENT)
            p += 1
        power += way * exponent
    if digits < _EXACT_INTEGER and -_EXACT_POWER <= power <= 0:
        return sign * digits / powers[LARGEST_POWER - power, 0], p
    if abs(power) > LARGEST_POWER:
        return math.nan, p
    high = powers[LARGEST_POWER + power, 0]
    low = powers[LARGEST_POWER + power, 1]
    return sign * _scaled(digits, high, low), p
