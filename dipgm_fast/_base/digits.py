"""Keeps LAPACK's last bits, which depend on its threads, out of a method's steps."""

# Its errors are so much smaller that they change these only about once in 100,000 times.
_STEADY_DIGITS = 10


def steady(eigenvalue: float) -> float:
    """Return the number without the digits that may differ from one process to the next."""
    return float(f"{eigenvalue:.{_STEADY_DIGITS}g}")
