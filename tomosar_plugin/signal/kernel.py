"""The one way in which a function is compiled."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from tomosar_plugin.records.source_digest import module_digest

Function = TypeVar("Function", bound=Callable[..., Any])

ZERO: int = cast("int", np.intp(0))
"""Pass this for 0: numba would compile a subroutine once more for the literal."""

_INNER: dict[str, Any] = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function for Python to call: serial, free of the GIL and cached on disk.

    Numba's cache watches only the kernel's own file, but the machine code also holds the subroutines,
    constants and record layouts of other files. The cache entry is named after the function, so a digest
    of all that its module imports goes into that name.
    """
    function.__qualname__ += "_" + module_digest(Path(inspect.getfile(function)))[:16]
    return cast("Function", numba.njit(nogil=True, cache=True, error_model="numpy")(function))


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call, and that allocates nothing.

    It counts no references to its arrays, which would take longer than its arithmetic.
    """
    return cast("Function", numba.njit(_nrt=False, **_INNER)(function))


def inlined(function: Function) -> Function:
    """Compile a `subroutine` into its callers: for one that takes many arrays and does little at a time."""
    return cast("Function", numba.njit(_nrt=False, forceinline=True, **_INNER)(function))


def allocator(function: Function) -> Function:
    """Compile a function that only kernels call, and that returns new arrays."""
    return cast("Function", numba.njit(**_INNER)(function))
