"""Lets compiled code call on Python, and brings Python's errors back past that code."""

import contextlib
import ctypes
import weakref
from collections.abc import Callable
from typing import Any

from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.runtime import services
from dipgm_kernels.runtime.services import Service


class _Errand:
    """A call of a method. Its owner usually holds the service, and so is not held in turn."""

    def __init__(
        self, method: Any, arguments: tuple[Any, ...], errors: list[BaseException]
    ) -> None:
        self.owner = weakref.ref(method.__self__)
        self.function = method.__func__
        self.arguments = arguments
        self.errors = errors


@ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.py_object)
def _run_errand(errand: _Errand) -> int:
    try:
        errand.function(errand.owner(), *errand.arguments)
    except BaseException as error:
        errand.errors.append(error)
        return 0
    return 1


_RUN_ERRAND = ctypes.cast(_run_errand, ctypes.c_void_p).value or 0


class Host:
    """Makes services of Python's methods. Kernels that may use them are called through `call`."""

    def __init__(self) -> None:
        self.trouble = services.Trouble()
        self._errors: list[BaseException] = []
        self._held: contextlib.ExitStack | None = None

    def service(self, method: Callable[..., Any], *arguments: Any) -> Service:
        errand = _Errand(method, arguments, self._errors)
        record = services.Errand(function=_RUN_ERRAND, argument=id(errand), trouble=self.trouble)
        vars(record)["errand"] = errand
        return Service.bind(services.run_errand, record)

    def hold(self, context: contextlib.AbstractContextManager[None]) -> None:
        """Within a service, enter a context until a compiled call next returns."""
        self._held = self._held or contextlib.ExitStack()
        self._held.enter_context(context)

    def call(self, function: kernel, *arguments: Any) -> Any:
        try:
            outcome = function(*arguments)
        finally:
            if (held := self._held) is not None:
                self._held = None
                held.close()
        if self.trouble.has_failed:
            self.trouble.has_failed = False
            # Only a signal can end an errand before it is able to note the error.
            raise self._errors.pop() if self._errors else KeyboardInterrupt
        return outcome

    def perform(self, service: Service) -> None:
        self.call(services.perform, service)
