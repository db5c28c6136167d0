"""An exp and a logarithm that inline and vectorise, which calls to libm do not."""

import math

from ..compiler.bits import ROUNDER, power_of_two
from ..compiler.jit import helper
from .vectors import clip

_LOG2_E = 1 / math.log(2)
# ln 2 in two parts; the first ends in enough zero bits that its product with any exponent is exact.
_LN2_HIGH = 6.93147180369123816490e-01
_LN2_LOW = 1.90821492927058770002e-10
# exp is 0 below the first and infinite above the second, in double precision.
_UNDERFLOW = -746.0
_OVERFLOW = 710.0
# Within this distance from 0, 2**k is a normal number. Beyond it the sigmoid is 0 or 1.
_SIGMOID_RANGE = 700.0
# The Taylor series of exp, with enough terms for |r| ≤ ½ ln 2.
_C = tuple(1 / math.factorial(power) for power in range(14))


@helper
def exp(x: float) -> float:
    """Return 2**k · exp(r) for x = k·ln 2 + r, which is within 2 ulp over the whole range."""
    x = clip(x, _UNDERFLOW, _OVERFLOW)
    k = (x * _LOG2_E + ROUNDER) - ROUNDER
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    r2 = r * r
    r4 = r2 * r2
    # Estrin's scheme: short dependency chains keep both FMA units busy.
    low = (_C[2] + _C[3] * r) + (_C[4] + _C[5] * r) * r2
    middle = (_C[6] + _C[7] * r) + (_C[8] + _C[9] * r) * r2
    high = (_C[10] + _C[11] * r) + (_C[12] + _C[13] * r) * r2
    series = 1.0 + (r + r2 * (low + r4 * (middle + r4 * high)))
    # Two factors, since 2**k itself is out of range near both ends.
    half = 0.5 * k + ROUNDER
    return series * power_of_two(half) * power_of_two(k - (half - ROUNDER) + ROUNDER)


# The series of 2·atanh(u)/u in u², with enough terms for u ≤ 1/3.
_ODD = tuple(2 / (2 * k + 1) for k in range(17))


@helper
def log1p_below_one(x: float) -> float:
    """log(1 + x) for x in [0, 1], as 2·atanh(x / (2 + x))."""
    u = x / (2.0 + x)
    s = u * u
    s2 = s * s
    s4 = s2 * s2
    a = (_ODD[0] + _ODD[1] * s) + (_ODD[2] + _ODD[3] * s) * s2
    b = (_ODD[4] + _ODD[5] * s) + (_ODD[6] + _ODD[7] * s) * s2
    c = (_ODD[8] + _ODD[9] * s) + (_ODD[10] + _ODD[11] * s) * s2
    d = (_ODD[12] + _ODD[13] * s) + (_ODD[14] + _ODD[15] * s) * s2
    return u * (a + s4 * (b + s4 * (c + s4 * (d + s4 * _ODD[16]))))


@helper
def falling_sigmoid(x: float) -> tuple[float, float]:
    """1 / (1 + exp(x)), as a fraction. Padé's (6, 6) form of exp shares the one division that this
    needs anyway.
    """
    x = clip(x, -_SIGMOID_RANGE, _SIGMOID_RANGE)
    rounded = x * _LOG2_E + ROUNDER
    k = rounded - ROUNDER
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    s = r * r
    even = 1.0 + s * (5 / 44 + s * (1 / 792 + s * (1 / 665280)))
    odd = r * (1 / 2 + s * (1 / 66 + s * (1 / 15840)))
    return even - odd, (even - odd) + power_of_two(rounded) * (even + odd)
