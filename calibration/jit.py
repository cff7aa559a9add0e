"""The decorators that every numba kernel uses.

Numba's cache misses edits to a callee in another file, so kernels that call each other share a
module. Kernels are serial and release the GIL: numba's own thread pools abort the process when
two threads enter them at once.
"""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import TypeVar, cast

import numba
from numba.core import codegen, event

Function = TypeVar("Function", bound=Callable[..., object])

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
_FASTMATH = {"reassoc", "contract", "nsz", "arcp"}
_OPTIONS = {"fastmath": _FASTMATH, "error_model": "numpy", "no_cfunc_wrapper": True}
_OBJECTS_PER_COLLECTION = 100_000


class _Listener(event.Listener):
    def __init__(self, tell: Callable[[], None]) -> None:
        self._tell: Callable[[], None] | None = tell

    def on_start(self, _: object) -> None:
        tell, self._tell = self._tell, None
        if tell:
            tell()

    def on_end(self, _: object) -> None:
        pass


@contextlib.contextmanager
def if_compiling(tell: Callable[[], None]) -> Iterator[None]:
    """Call `tell` once if any kernel has to be compiled, and not just loaded from its cache."""
    with event.install_listener("numba:compile", _Listener(tell)):
        yield


@contextlib.contextmanager
def collecting_rarely() -> Iterator[None]:
    """Hold back Python's garbage collector, which the compiler's many objects keep waking."""
    before = gc.get_threshold()
    is_ours = 0 < before[0] < _OBJECTS_PER_COLLECTION
    if is_ours:
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
    try:
        yield
    finally:
        if is_ours:
            gc.set_threshold(*before)


def can_cache() -> bool:
    """Return whether numba finds a folder to keep kernels in."""
    try:
        numba.njit(cache=True)(can_cache)
    except RuntimeError:
        return False
    return True


def cache_environment() -> dict[str, str]:
    """Return the variables with which another process uses the same cache as this one."""
    return {"NUMBA_CACHE_DIR": vars(numba.config)["CACHE_DIR"]}


@functools.cache
def has_narrow_vectors() -> bool:
    """Return whether numba compiles for AVX or AVX2, which have 16 registers of 8 lanes."""
    chosen = vars(numba.config)["CPU_FEATURES"]
    features = (codegen.get_host_cpu_features() if chosen is None else chosen).split(",")
    return "+avx" in features and "+avx512f" not in features


def _cached(function: Function, nogil: bool) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, nogil=nogil, **_OPTIONS)(function))
    except RuntimeError:  # nowhere to write a cache
        return cast(Function, numba.njit(nogil=nogil, **_OPTIONS)(function))


def kernel(function: Function) -> Function:
    """Compile a function with numba, caching it wherever a cache folder can be written."""
    return _cached(function, nogil=True)


def brief(function: Function) -> Function:
    """Compile a kernel of microseconds. It keeps the GIL, which would take longer to win back."""
    return _cached(function, nogil=False)


def inner(function: Function) -> Function:
    """Compile a part of a kernel. It may not allocate, and so counts no references in its loops.

    Unless it is inlined, a fresh and a cached kernel call copies that round differently.
    """
    options = {"_nrt": False, "no_cpython_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(**_OPTIONS, **options)(function))
