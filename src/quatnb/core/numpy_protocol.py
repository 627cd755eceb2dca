"""The NumPy ufuncs and functions that work on a `QArray`. NumPy raises TypeError for the rest."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from quatnb._kernels import elementwise
from quatnb._typing import Array, QArrayLike
from quatnb.core import combine, creation, maths
from quatnb.core.broadcast import expand
from quatnb.core.operands import common_components
from quatnb.core.qarray import NUMPY_OVERRIDES, QArray, asarray, binary, unary, wrap
from quatnb.core.reductions import component_axes

Override = Callable[..., Any]


def _with_out(compute: Override) -> Override:
    """Adapt a function whose last argument is the output: NumPy passes that in a tuple."""
    return lambda *inputs, out=(None,): compute(*inputs, out[0])


def _real_valued(compute: Override) -> Override:
    def override(*inputs: Any, out: tuple[Any] = (None,)) -> Any:
        result = compute(*inputs)
        if out[0] is None:
            return result
        np.copyto(out[0], result)
        return out[0]

    return override


def _each_component(function: Override) -> Override:
    """Adapt a real-linear function of one array that returns a new array."""

    def override(q: QArray, *args: Any, **options: Any) -> QArray:
        if "out" in options or "dtype" in options:
            raise TypeError(f"{function.__name__} of a QArray takes neither out nor dtype")
        return combine.by_component(lambda parts: function(parts[0], *args, **options), [q])

    return override


def _permutation(function: Override) -> Override:
    """Adapt a function that reorders axes, by watching what it does to their numbers."""

    def override(q: QArray, *args: Any, **options: Any) -> QArray:
        return q.transpose(function(np.empty(range(q.ndim), bool), *args, **options).shape)

    return override


def _reshaping(function: Override) -> Override:
    """Adapt a function that only adds or drops axes of length one."""

    def override(q: QArray, *args: Any, **options: Any) -> QArray:
        return q.reshape(function(np.broadcast_to(False, q.shape), *args, **options).shape)

    return override


def _on_mask(function: Override) -> Override:
    """Adapt a function that only asks which entries are not zero."""
    return lambda q, *args, **options: function(q != 0, *args, **options)


def _like(make: Override) -> Override:
    def override(q: QArray, dtype: Any = None, *, shape: Any = None) -> QArray:
        return make(q.shape if shape is None else shape, dtype=q.dtype if dtype is None else dtype)

    return override


def _isclose(
    a: QArrayLike, b: QArrayLike, rtol: float = 1e-5, atol: float = 1e-8, equal_nan: bool = False
) -> Array:
    p, q = map(wrap, common_components(a, b))
    with np.errstate(invalid="ignore"):
        close = (abs(p - q) <= atol + rtol * abs(q)) & np.isfinite(q) | (p == q)
    return close | (np.isnan(p) & np.isnan(q)) if equal_nan else close


def _array_equal(a: QArrayLike, b: QArrayLike, equal_nan: bool = False) -> bool:
    return np.array_equal(asarray(a).components, asarray(b).components, equal_nan)


def _dot(a: QArrayLike, b: QArrayLike) -> QArray:
    ranks = [asarray(x).ndim for x in (a, b)]
    if min(ranks) > 0 and ranks[1] > 2:
        raise TypeError("np.dot of a QArray takes no stack on the right: use @")
    return binary("matmul" if min(ranks) else "multiply", a, b)


def _diff(q: QArray, n: int = 1, axis: int = -1) -> QArray:
    return wrap(np.diff(q.components, n, normalize_axis_index(axis, q.ndim) + 1))


def _ufuncs() -> dict[Any, Override]:
    kernels = {
        np.negative: elementwise.negative,
        np.conjugate: elementwise.conjugate,
        np.reciprocal: elementwise.inverse,
        np.exp: elementwise.exp,
        np.log: elementwise.log,
        np.sqrt: elementwise.sqrt,
    }
    operators = (np.add, np.subtract, np.multiply, np.divide, np.power, np.matmul)
    return {
        **{ufunc: _with_out(functools.partial(unary, kernel)) for ufunc, kernel in kernels.items()},
        **{ufunc: _with_out(functools.partial(binary, ufunc.__name__)) for ufunc in operators},
        np.positive: _with_out(lambda q, out: binary("multiply", q, 1, out)),
        np.square: _with_out(lambda q, out: binary("multiply", q, q, out)),
        np.absolute: _real_valued(abs),
        np.equal: _real_valued(lambda p, q: asarray(p) == q),
        np.not_equal: _real_valued(lambda p, q: asarray(p) != q),
        np.isnan: _real_valued(lambda q: np.isnan(q.components).any(axis=0)),
        np.isinf: _real_valued(lambda q: np.isinf(q.components).any(axis=0)),
        np.isfinite: _real_valued(lambda q: np.isfinite(q.components).all(axis=0)),
        (np.add, "reduce"): lambda q, axis=0, **options: q.sum(axis, **options),
        (np.multiply, "reduce"): lambda q, axis=0, **options: q.prod(axis, **options),
        (np.add, "accumulate"): lambda q, axis=0: q.cumsum(axis),
        (np.multiply, "accumulate"): lambda q, axis=0: q.cumprod(axis),
    }


def _functions() -> dict[Any, Override]:
    copying = (np.roll, np.take, np.repeat, np.tile, np.diag, np.diagonal, np.trace, np.tril)
    copying += (np.triu, np.delete, np.round)  # type: ignore[assignment]
    joining = (np.vstack, np.hstack, np.column_stack)
    return {
        **{function: _each_component(function) for function in copying},
        **{function: functools.partial(combine.by_component, function) for function in joining},
        **{f: _permutation(f) for f in (np.transpose, np.moveaxis, np.swapaxes)},
        **{f: _reshaping(f) for f in (np.squeeze, np.expand_dims, np.atleast_1d, np.atleast_2d)},
        **{f: _on_mask(f) for f in (np.any, np.all, np.nonzero, np.flatnonzero, np.count_nonzero)},
        np.stack: combine.stack,
        np.concatenate: combine.concatenate,
        np.where: combine.where,
        np.sum: QArray.sum,
        np.mean: QArray.mean,
        np.prod: QArray.prod,
        np.cumsum: QArray.cumsum,
        np.cumprod: QArray.cumprod,
        np.diff: _diff,
        np.copy: QArray.copy,
        np.ravel: QArray.ravel,
        np.reshape: lambda q, shape: q.reshape(shape),
        np.flip: lambda q, axis=None: wrap(
            np.flip(q.components, component_axes(q.components, axis))
        ),
        np.broadcast_to: lambda q, shape: wrap(expand(q.components, creation.as_shape(shape))),
        np.zeros_like: _like(creation.zeros),
        np.empty_like: _like(creation.zeros),
        np.ones_like: _like(creation.ones),
        np.shape: lambda q: q.shape,
        np.ndim: lambda q: q.ndim,
        np.size: lambda q, axis=None: q.size if axis is None else q.shape[axis],
        np.real: lambda q: q.real,
        np.imag: lambda q: q.imag,
        np.isclose: _isclose,
        np.allclose: lambda *args, **options: bool(_isclose(*args, **options).all()),
        np.array_equal: _array_equal,
        np.dot: _dot,
        np.vdot: maths.vdot,
        np.outer: lambda p, q: asarray(p).reshape(-1, 1) * asarray(q).reshape(1, -1),
    }


NUMPY_OVERRIDES.update(_ufuncs() | _functions())
