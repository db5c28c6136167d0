"""Work that compiled code asks for, without knowing whether a kernel or Python does it."""

from ..compiler.foreign import call_with_word
from ..compiler.jit import Callback, helper, invoke, kernel
from ..compiler.records import Record


class Service(Callback):
    """It finds what it needs in records, and leaves its answer in them."""

    @staticmethod
    def takes() -> None: ...


NO_SERVICE = Service(code=0, data=0)
"""Stands where there is nothing to do."""


@helper
def serve(service: Service) -> None:
    if service.code:
        invoke(service)


@kernel
def perform(service: Service) -> None:
    serve(service)


class Trouble(Record):
    """Kernels cannot raise, so an error in Python waits until they have returned.

    Meanwhile no more errands are run, and the records keep their last, consistent shapes.
    """

    has_failed: bool = False


class Errand(Record):
    """A C function that runs the Python object at `argument`, and returns 1 if that went well."""

    function: int
    argument: int
    trouble: Trouble


@kernel
def run_errand(errand: Errand) -> None:
    if not errand.trouble.has_failed:
        errand.trouble.has_failed = call_with_word(errand.function, errand.argument) != 1
