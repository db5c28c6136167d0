"""What the user sees of a run while it goes on, and how Ctrl-C reaches it."""

import _signal  # type: ignore[import-not-found]
import contextlib
import dataclasses
import math
import shutil
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

from dipgm_kernels.runtime.rounds import Monitor

from .._base.checks import Array
from .._base.deferred import all_made, on_demand

_STOPPING_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# The bar is redrawn this often. In a log, each drawing adds a line.
_SECONDS_ON_A_TERMINAL = 0.1
_SECONDS_IN_A_LOG = 5.0
# Rounding keeps the residual above about this.
_LEAST_RESIDUAL = 1e-15
# The bar is full only once the run has ended.
_MOST_SHARE = 0.99


@on_demand("x_agents", "dual")
@dataclasses.dataclass(frozen=True)
class Progress:
    """What a callback is given. Returning True from the callback ends the run.

    Examples:
        >>> dg.solve(problem, network, "dipgm", callback=lambda progress: progress.n_iter == 5)
    """

    n_iter: int
    """The rounds so far."""
    x_agents: Array
    """The iterate, one row per agent."""
    dual: Array
    """λ, one row per agent."""
    residual: float
    """The last round's change of the state, relative to the state."""
    relative_error: float
    """The relative distance from x_ref, or NaN if none was given."""
    n_inner: int
    """The inner iterations so far, summed over the agents."""

    __getstate__ = all_made


class ProgressBar:
    """Shows the share of the needed digits that the run has gained, or of the rounds
    when tol is 0.
    """

    def __init__(self, method: str, max_iter: int) -> None:
        from tqdm import tqdm

        class Bar(tqdm):
            monitor_interval = 0

        Bar.set_lock(threading.RLock())
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        interval = _SECONDS_ON_A_TERMINAL if sys.stderr.isatty() else _SECONDS_IN_A_LOG
        # Left to itself, tqdm hides the bar on a terminal that reports no size.
        size = {"ncols": min(shutil.get_terminal_size().columns, 100) - 1, "nrows": 24}
        self._bar = Bar(
            total=1.0, desc=method, bar_format=layout, mininterval=interval, miniters=0, **size
        )
        self._max_iter = max_iter

    def show(self, monitor: Monitor, relative_error: float) -> None:
        share = monitor.round / self._max_iter
        error = monitor.residual
        goal = max(monitor.tol * monitor.contraction, _LEAST_RESIDUAL)
        if monitor.reference_size:
            error = relative_error
            goal = monitor.tol
        if monitor.tol and 0 < error < 1 and goal < 1:
            share = max(share, math.log(error) / math.log(goal))
        self._bar.set_postfix_str(
            f"round {monitor.round}, residual {monitor.residual:.1e}", refresh=False
        )
        self._bar.update(max(min(share, _MOST_SHARE) - self._bar.n, 0))

    def close(self, finished: bool) -> None:
        if finished:
            self._bar.n = 1.0
        self._bar.close()


@contextlib.contextmanager
def deferred_interrupt(also_termination: bool) -> Iterator[list[int]]:
    """Within the block, let Ctrl-C only land in the list, so that a run stops between rounds.

    A third one raises. If asked, a SIGTERM that nothing else handles is put off too, and ends the
    process once the block is left.
    """
    caught: list[int] = []
    handlers: dict[int, Any] = {}
    if threading.current_thread() is threading.main_thread():
        number: int
        for number in _STOPPING_SIGNALS if also_termination else _STOPPING_SIGNALS[:1]:
            # The module `signal` would first try to find each handler in an enum, which is slow.
            handler = _signal.getsignal(number)
            is_fatal = number == signal.SIGTERM and handler == signal.SIG_DFL
            if is_fatal or handler is signal.default_int_handler:
                handlers[number] = handler

    def note(number: int, frame: Any) -> None:
        if len(caught) >= 2 and number == signal.SIGINT:
            raise KeyboardInterrupt
        caught.append(number)

    for number in handlers:
        _signal.signal(number, note)
    try:
        yield caught
    finally:
        for number, handler in handlers.items():
            _signal.signal(number, handler)
        if signal.SIGTERM in caught and handlers[signal.SIGTERM] == signal.SIG_DFL:
            signal.raise_signal(signal.SIGTERM)
