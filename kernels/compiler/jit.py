"""How Python functions become machine code, and how compiled code calls code that is chosen at run
time.
"""

import array
import contextlib
import functools
import gc
import inspect
import itertools
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, Self, TypeVar, cast

import numba
from numba import extending, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.errors import NumbaError

from . import ahead
from .disk.cache import KernelCache, cache_for
from .pipeline import HelperCompiler, KernelCompiler
from .pool import start_pool
from .record_types import WORD, load_field
from .records import Record, numba_type

CompileError = NumbaError
Function = TypeVar("Function", bound=Callable[..., Any])

# Never "nnan" or "ninf": they would remove the divergence checks. Reordering is opt-in, as it
# breaks exp().
_FLAGS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}

on_compile: ContextVar[Callable[[], None] | None] = ContextVar("on_compile", default=None)
"""Called before each kernel that is not in the disk cache is compiled."""


class UnusableCompiler(RuntimeError):
    """numba cannot build the kernels here."""


NOTICE = (
    "Compiling kernels for this machine, which takes some seconds. Later runs load them from the"
    " cache."
)


@functools.cache
def _announce_on_a_terminal() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print(f"dipgm-fast: {NOTICE}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """numba makes millions of objects, and searching them for cycles takes an eighth longer."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def helper(function: Function, **flags: Any) -> Function:
    """A function for kernels only, inlined where it is called."""
    inlined = {"no_cpython_wrapper": True, "forceinline": True, "pipeline_class": HelperCompiler}
    return cast(Function, numba.njit(function, **(_FLAGS | flags), **inlined))


def reduction(function: Function) -> Function:
    """A helper whose sums may be reordered, so that they vectorise."""
    return helper(function, fastmath={"contract", "reassoc", "nsz"})


def exact(function: Function) -> Function:
    """A helper in which every operation is rounded as it is written."""
    return helper(function, fastmath=False)


def view(function: Function) -> Function:
    """A helper that returns a slice, which numba allows without reference counts only once it is
    inlined.
    """
    return helper(function, inline="always")


def _signature(function: Callable[..., Any], skip: int = 0) -> Any:
    declared = inspect.signature(function)
    arguments = [
        numba_type(parameter.annotation) for parameter in list(declared.parameters.values())[skip:]
    ]
    return numba_type(declared.return_annotation)(*arguments)


class kernel:
    """An njit function with the one signature that its annotations give, compiled or loaded on
    first use.

    It releases the GIL and, unless `_nrt=True` is passed, cannot allocate.
    """

    def __init__(self, function: Callable[..., Any], *, cache: bool = True, **flags: Any) -> None:
        self._function = function
        self._cached = cache
        self._flags = _FLAGS | flags
        self._dispatcher: Any = None
        self.signature = _signature(function)
        self.checked_roles: set[tuple[type, type]] = set()
        self.__doc__ = function.__doc__
        self.defined_in = function.__module__

    @property
    def cache(self) -> KernelCache:
        return cache_for(self._function) if self._cached else KernelCache()

    def compiled(self) -> Any:
        if self._dispatcher is None:
            with global_compiler_lock, _without_collections():
                self._dispatcher = self._dispatcher or self._compile()
        return self._dispatcher

    def _compile(self) -> Any:
        if numba.config.DISABLE_JIT:
            raise UnusableCompiler(
                "dipgm-fast cannot run with NUMBA_DISABLE_JIT, as its kernels are made of LLVM's"
                " vectors, atomics and function pointers, which have no form in Python; unset it"
                " for this process"
            )
        if self._flags.get("parallel"):
            start_pool()
        # Code that may allocate needs numba's own passes, which prune its reference counts.
        pipeline = {} if self._flags["_nrt"] else {"pipeline_class": KernelCompiler}
        dispatcher = numba.njit(self._function, nogil=True, **self._flags, **pipeline)
        dispatcher._cache = cache = self.cache  # noqa: SLF001
        listener = _CompileListener(self._cached)
        with cache.turn(), numba.core.event.install_listener("numba:compile", listener):
            dispatcher.compile(self.signature)
        dispatcher.disable_compile()
        return dispatcher

    @functools.cached_property
    def address(self) -> int:
        (result,) = self.compiled().overloads.values()
        return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)

    def __call__(self, *arguments: Any) -> Any:
        return (self._dispatcher or self.compiled())(*arguments)


_serial_numbers = itertools.count()


def uncached(function: Callable[..., Any]) -> kernel:
    """A kernel around a user's function. It may allocate, and must catch what that raises."""
    function.__qualname__ += str(next(_serial_numbers))
    return kernel(function, cache=False, _nrt=True)


def parallel(function: Callable[..., Any]) -> kernel:
    """A kernel with a `prange` loop."""
    return kernel(function, parallel=True, _nrt=True)


class _CompileListener(numba.core.event.Listener):
    def __init__(self, is_cached: bool) -> None:
        self._is_cached = is_cached

    def on_start(self, event: Any) -> None:
        (on_compile.get() or _announce_on_a_terminal)()
        if self._is_cached:
            ahead.start_helper()

    def on_end(self, event: Any) -> None:
        pass


class Callback(Record):
    """A kernel bound to the record that it takes first. Subclasses declare its other arguments in
    `takes`.

    Callers are compiled against the declaration alone, so a new loss, penalty or step recompiles
    nothing else.
    """

    code: int
    data: int

    takes = cast(Any, None)

    @classmethod
    def bind(cls, target: kernel, data: Record) -> Self:
        if (cls, type(data)) not in target.checked_roles:
            declared = _declared(cls.takes)
            if target.signature != declared.return_type(data._numba_type_, *declared.args):
                raise TypeError(f"a {cls.__name__} cannot be {target.signature}")
            target.checked_roles.add((cls, type(data)))
        # A small solve binds a dozen, and the general constructor takes three times as long.
        words = array.array("q", (target.address, data.record_address))
        bound = object.__new__(cls)
        bound.__dict__ = {
            "_words": words,
            "record_address": words.buffer_info()[0],
            "source": (target, data),
        }
        return bound

    def __reduce__(self) -> Any:
        raise TypeError("compiled callbacks are rebuilt, not copied")


@functools.cache
def _declared(takes: Callable[..., Any]) -> Any:
    return _signature(takes)


@extending.intrinsic
def invoke(typing_context: Any, callback: Any, *given: Any) -> Any:
    """invoke(callback, *arguments) calls a bound kernel. Kernels do not raise, so no status is
    checked.
    """
    declared = _declared(callback.record.takes)
    if len(given) != len(declared.args):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds = (callback, *declared.args)
        function = context.call_conv.get_function_type(declared.return_type, kinds)
        code = builder.inttoptr(
            load_field(context, builder, callback, values[0], "code"), function.as_pointer()
        )
        data = builder.inttoptr(
            load_field(context, builder, callback, values[0], "data"), WORD.as_pointer()
        )
        arguments = [
            context.cast(builder, builder.extract_value(values[1], position), actual, wanted)
            for position, (actual, wanted) in enumerate(zip(given, declared.args, strict=True))
        ]
        return context.call_conv.call_function(
            builder, code, declared.return_type, kinds, [data, *arguments]
        )[1]

    return declared.return_type(callback, types.StarArgTuple.from_types(given)), generate
