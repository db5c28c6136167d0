"""Lets compiled code call on Python, and brings Python's errors back past that code."""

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

    def service(self, method: Callable[..., Any], *arguments: Any) -> Service:
        errand = _Errand(method, arguments, self._errors)
        record = services.Errand(function=_RUN_ERRAND, argument=id(errand), trouble=self.trouble)
        vars(record)["errand"] = errand
        return Service.bind(services.run_errand, record)

    def call(self, function: kernel, *arguments: Any) -> Any:
        outcome = function(*arguments)
        if self.trouble.has_failed:
            self.trouble.has_failed = False
            # Only a signal can end an errand before it is able to note the error.
            raise self._errors.pop() if self._errors else KeyboardInterrupt
        return outcome

    def perform(self, service: Service) -> None:
        self.call(services.perform, service)
