"""Arithmetic on one row of a bundle: a number, or `BUNDLE` of them in one register.

Numba vectorises only loops, and one this short does not repay its checks. A loop that
is written with these functions is compiled once for each shape of bundle.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from ..fourier.hartley import Array
from ..support.bundles import BUNDLE
from .jit import COMPILES

_VECTOR = ir.VectorType(ir.DoubleType(), BUNDLE)
_FLAGS = ("contract", "reassoc", "nsz")


class _Row(types.Type):
    """Numba's type for a row of `BUNDLE` numbers."""

    def __init__(self) -> None:
        super().__init__("BundleRow")


@register_model(_Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Row) -> None:
        super().__init__(manager, kind, _VECTOR)


def _row_type(bundle: Any) -> Any:
    return types.float64 if bundle.ndim == 1 else _Row()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Return the pointer to a row, for the arguments (bundle, index, ...)."""
    bundle, index = signature.args[:2]
    data = context.make_array(bundle)(context, builder, arguments[0]).data
    row = context.get_value_type(_row_type(bundle))
    place = context.cast(builder, arguments[1], index, types.intp)
    return builder.gep(builder.bitcast(data, row.as_pointer()), [place])


def _define_zero(_: Any, bundle: Any) -> Any:
    def generate(context: Any, _: Any, signature: Any, __: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return _row_type(bundle)(bundle), generate


def _define_load(_: Any, bundle: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load(_address(context, builder, *call), align=8)

    return _row_type(bundle)(bundle, index), generate


def _define_store(_: Any, bundle: Any, index: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, *call: Any) -> None:
        builder.store(call[1][2], _address(context, builder, *call), align=8)

    return types.void(bundle, index, row), generate


def _define_plus(_: Any, total: Any, factor: Any, row: Any) -> Any:
    by_lane = isinstance(factor, _Row)

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        before, scale, values = arguments
        if isinstance(row, _Row) and not by_lane:
            each, scale = scale, _VECTOR(ir.Undefined)
            for column in range(BUNDLE):
                scale = builder.insert_element(scale, each, ir.IntType(32)(column))
        product = builder.fmul(scale, values, flags=_FLAGS)
        return builder.fadd(before, product, flags=_FLAGS)

    return row(total, factor if by_lane else types.float64, row), generate


def _zero(bundle: Array) -> Any:
    return np.zeros(bundle.shape[1:])


def _load(bundle: Array, index: int) -> Any:
    return bundle[index].copy()


def _store(bundle: Array, index: int, row: Any) -> None:
    bundle[index] = row


def _plus(total: Any, factor: Any, row: Any) -> Any:
    return total + factor * row


# Bundles have to be contiguous.
zero: Any = intrinsic(_define_zero) if COMPILES else _zero
load: Any = intrinsic(_define_load) if COMPILES else _load
store: Any = intrinsic(_define_store) if COMPILES else _store
plus: Any = intrinsic(_define_plus) if COMPILES else _plus
