"""How kernels are compiled: serial, without the GIL, and cached where a folder is writable.

Importing numba takes longer than importing all of xda, so it waits until a kernel is first used.
"""

import functools
import inspect
import logging
import threading
import zlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Generic, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")

_OPTIONS: dict[str, object] = {
    "cache": True,
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Sums may be reordered and fused, so that they vectorise. NaN and infinity keep their meaning,
    # except in np.isfinite, which numba writes as x - x: test abs(x) < np.inf instead.
    "fastmath": {"reassoc", "contract", "nsz"},
}
_lock = threading.Lock()
_ours: set[object] = set()  # the functions that have been handed to numba


@functools.cache
def numba_module() -> ModuleType:
    """Import numba, and arrange for one message that explains the wait while it compiles."""
    import numba
    from numba.core import event

    class Notice(event.Listener):
        given = False

        def on_start(self, start: event.Event) -> None:
            if not self.given and start.data["dispatcher"].py_func in _ours:
                self.given = True
                logging.getLogger("xda").warning(
                    "xda is compiling kernels. That takes some seconds, and only the first time."
                )

        def on_end(self, end: event.Event) -> None:
            pass

    event.register("numba:compile", Notice())
    return numba


@functools.cache
def _digest(path: Path) -> str:
    return f"_{zlib.crc32(path.read_bytes()):08x}" if path.exists() else ""


class Kernel(Generic[_Arguments, _Returned]):
    """A function that is handed to numba when Python or another kernel first calls it."""

    def __init__(self, function: Callable[_Arguments, _Returned], **options: bool | str) -> None:
        self._function, self._options = function, _OPTIONS | options
        self._compiled: Callable[_Arguments, _Returned] | None = None

    def _compile(self) -> Callable[_Arguments, _Returned]:
        with _lock:
            if self._compiled is None:
                self._compiled = self._jitted()
            return self._compiled

    def _jitted(self) -> Callable[_Arguments, _Returned]:
        njit, function = numba_module().njit, self._function
        _ours.add(function)
        # The cache notices changes only in a function's own file, but it goes by this name.
        called = (one for one in function.__globals__.values() if isinstance(one, Kernel))
        files = {inspect.getfile(one.py_func) for one in called} - {inspect.getfile(function)}
        function.__qualname__ += "".join(_digest(Path(file)) for file in sorted(files))
        try:
            return njit(**self._options)(function)  # type: ignore[no-any-return]
        except RuntimeError:  # no folder is writable for the cache
            return njit(**self._options | {"cache": False})(function)  # type: ignore[no-any-return]

    @property
    def _numba_type_(self) -> object:
        """The type that numba asks for when it meets this object in another kernel's code."""
        compiled = self._compile()
        from numba.core.registry import cpu_target

        cpu_target.typing_context.refresh()  # which makes an intrinsic known
        return cpu_target.typing_context.resolve_value_type(compiled)

    @property
    def targetoptions(self) -> dict[str, object]:
        """The options, in which numba looks whether to paste the function into its caller."""
        return self._options

    @property
    def py_func(self) -> Callable[_Arguments, _Returned]:
        """The function that numba pastes."""
        return self._function

    def __call__(self, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Returned:
        return (self._compiled or self._compile())(*args, **kwargs)


def kernel(function: Callable[_Arguments, _Returned]) -> Kernel[_Arguments, _Returned]:
    """Compile a function when it is first called."""
    return Kernel(function)


def inner(function: Callable[_Arguments, _Returned]) -> Kernel[_Arguments, _Returned]:
    """Compile a helper into each kernel that calls it. Calling it from Python crashes.

    If the helper stayed a separate function, a freshly compiled kernel and one loaded from the
    cache would run two copies of it, which are optimised separately and differ in round-off.
    Leaving out the entry from Python shortens the compilation.
    """
    return Kernel(function, no_cpython_wrapper=True, forceinline=True, cache=False)


def pasted(function: Callable[_Arguments, _Returned]) -> Kernel[_Arguments, _Returned]:
    """Paste a small helper into its callers, so that it is not first compiled on its own."""
    return Kernel(function, inline="always", cache=False)
