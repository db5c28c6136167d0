"""The package's warnings."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parent.parent)


class ConvergenceWarning(UserWarning, RuntimeWarning):
    """A run ended without reaching the optimum.

    Examples:
        >>> warnings.simplefilter("error", dg.ConvergenceWarning)
    """


class StepSizeWarning(UserWarning, RuntimeWarning):
    """The steps, or the conditions, are outside those for which the method is proven to converge.

    Examples:
        >>> warnings.simplefilter("ignore", dg.StepSizeWarning)
    """


_receiver: ContextVar[Callable[[str], None] | None] = ContextVar("receiver", default=None)


@contextlib.contextmanager
def diverted(receiver: Callable[[str], None] = lambda message: None) -> Iterator[None]:
    """Send this thread's warnings elsewhere, or drop them. Unlike `catch_warnings`, it touches no
    global filter.
    """
    token = _receiver.set(receiver)
    try:
        yield
    finally:
        _receiver.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the user's line."""
    if (receiver := _receiver.get()) is not None:
        receiver(message)
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
