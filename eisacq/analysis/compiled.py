"""Decorators for the fitter's compiled code.

Numba's cache watches only the file of the function that it stores, so compiled code never calls across
files. It is written as plain loops, because array expressions multiply the compile time.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp", "nsz"}}


def entry_point(function: Function) -> Function:
    """Cached beside the source, or in the user's cache folder when the package is read-only."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # neither is writable
        return cast(Function, numba.njit(**_OPTIONS)(function))


def internal(function: Function) -> Function:
    """For a function that only compiled code calls."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function))
