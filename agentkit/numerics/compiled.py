"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use, keep the code on disk, and release the GIL while it runs."""
    # Only fused multiply-adds are allowed of fast math: NaN and infinity keep their meaning.
    return _compiled(function, {"contract"})


def reordering_kernel(function: Function) -> Function:
    """A kernel that may also add up in any order, so that a long sum is vectorised."""
    return _compiled(function, {"contract", "reassoc"})


def inner_kernel(function: Function) -> Function:
    """A kernel that only kernels call, and that makes no arrays: it compiles sooner, and counts no references."""
    return _compiled(function, {"contract"}, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def _compiled(function: Function, fast_math: set[str], **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "fastmath": fast_math}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # a read-only install with no home folder has nowhere to keep it
        return cast(Function, numba.njit(**options)(function))
