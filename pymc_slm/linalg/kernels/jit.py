"""Compile kernels on first use, with arrays passed as bare pointers.

Pointers compile faster than numba's arrays and need no test for negative indices. The price is
that kernels cannot allocate or ask for a length: callers pass in sizes and workspace.
"""

import inspect
import sys
import threading
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import event
from numba.core.dispatcher import Dispatcher
from numba.extending import NativeValue, intrinsic, models, register_model, unbox
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int32]
Offsets = NDArray[np.int64]

_DTYPES: dict[object, np.dtype] = {
    Floats: np.dtype("f8"),
    Indices: np.dtype("i4"),
    Offsets: np.dtype("i8"),
}
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
# Sums may be reordered, which lets them be vectorised; NaN and infinity keep their meaning.
_OPTIONS: dict[str, object] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
}
_compiling = threading.Lock()


class Buffer(types.CPointer):
    """The address of a contiguous array's first element."""


register_model(Buffer)(models.PointerModel)


@unbox(Buffer)
def _unbox_buffer(kind: Buffer, array: ir.Value, c: Any) -> NativeValue:
    view = c.pyapi.alloca_buffer()
    status = c.pyapi.get_buffer(array, view)
    first_field = c.builder.bitcast(view, c.context.get_value_type(kind).as_pointer())
    return NativeValue(
        c.builder.load(first_field),
        is_error=c.builder.icmp_signed("!=", status, status.type(0)),
        cleanup=lambda: c.pyapi.release_buffer(view),
    )


@intrinsic
def shift(typing_context: object, pointer: Buffer, offset: types.Integer) -> tuple:
    """Inside a kernel, the equivalent of ``pointer[offset:]``."""
    return pointer(pointer, types.int64), lambda _, builder, __, args: builder.gep(
        args[0], args[1:]
    )


class _Announcer(event.Listener):
    """Numba raises this event only when its cache has missed."""

    announced = False

    def on_start(self, happening: event.Event) -> None:
        function = happening.data["dispatcher"].py_func
        if not _Announcer.announced and (function.__module__ or "").startswith(__package__):
            _Announcer.announced = True
            print("pymc-slm: compiling sparse matrix kernels (a few seconds)", file=sys.stderr)

    def on_end(self, happening: event.Event) -> None:
        pass


def _numba_type(annotation: type) -> types.Type:
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    return Buffer(numba.from_dtype(_DTYPES[annotation]))


def _through_cache(dispatcher: Dispatcher, signature: tuple[types.Type, ...]) -> Callable:
    try:
        return dispatcher.compile(signature)
    except Exception:  # a damaged pickle can raise anything, and a fault of ours is raised again
        dispatcher.recompile()  # which empties this function's cache
        return dispatcher.compile(signature)


def _compile(function: Callable, annotations: list[type]) -> Callable:
    signature = tuple(map(_numba_type, annotations))
    with event.install_listener("numba:compile", _Announcer()):
        try:
            return _through_cache(numba.njit(cache=True, **_OPTIONS)(function), signature)
        except (RuntimeError, OSError):  # no cache folder can be written
            return numba.njit(**_OPTIONS)(function).compile(signature)


def kernel(function: Callable) -> Callable:
    """Make a function callable from Python, compiled for the types that it is annotated with."""
    annotations = [p.annotation for p in inspect.signature(function).parameters.values()]
    arrays = [(i, _DTYPES[kind]) for i, kind in enumerate(annotations) if kind in _DTYPES]
    compiled = None

    def call(*args: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            with _compiling:
                compiled = compiled or _compile(function, annotations)
        for i, dtype in arrays:
            if args[i].dtype != dtype or not args[i].flags.c_contiguous:
                raise TypeError(f"argument {i} of {function.__name__} must be contiguous {dtype}")
        return compiled(*args)

    return call


def helper(function: Callable) -> Callable:
    """Make a function callable from the kernels of its own file (numba's cache tracks no other)."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)
