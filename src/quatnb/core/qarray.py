"""The quaternion array: its views, indexing and arithmetic."""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from quatnb._kernels import elementwise
from quatnb._runtime import devices
from quatnb._typing import Array, QArrayLike
from quatnb.core import arithmetic, coerce, foreign, matmul, reductions, temporaries
from quatnb.core.broadcast import apply, apply_alike
from quatnb.core.foreign import is_foreign, is_numeric
from quatnb.core.methods import NumpyMethods
from quatnb.core.operands import (
    common_components,
    common_dtype,
    factor,
    operand,
    promote,
)
from quatnb.core.reductions import Axes

#: Implementations of NumPy's ufuncs and functions, filled in by `numpy_protocol`. Under None is
#: the error for all others.
NUMPY_OVERRIDES: dict[Any, Callable[..., Any]] = {}
_REFLECTED = {
    "add": "__radd__",
    "subtract": "__rsub__",
    "multiply": "__rmul__",
    "divide": "__rtruediv__",
    "power": "__rpow__",
    "matmul": "__rmatmul__",
    "equal": "__eq__",
    "not_equal": "__ne__",
}


def _combine(q: QArray, other: Any, name: str, compute: Callable[[], Any]) -> Any:
    """Return a foreign operand's answer to an operator if it has one, or else ours."""
    if not is_numeric(other):
        return NotImplemented
    if not is_foreign(other.__class__):
        return compute()

    def by_reflection() -> Any:
        found = getattr(other, _REFLECTED[name])(q)
        # Some answer a comparison that they do not understand with a plain False.
        return NotImplemented if isinstance(found, bool) else found

    # The ufunc comes first, since Pint's reflected products exchange the factors.
    by_ufunc = functools.partial(other.__array_ufunc__, getattr(np, name), "__call__", q, other)
    return foreign.theirs_or_ours([by_ufunc, by_reflection], compute)


def _operators(name: str) -> tuple[Callable[[QArray, QArrayLike], QArray], ...]:
    """Return the forward, reflected and in-place methods of an operator."""

    with_quaternion, with_real = (
        arithmetic.WITH_QUATERNION.get(name),
        arithmetic.WITH_REAL.get(name),
    )

    def forward(self: QArray, other: Any) -> QArray:
        out = None
        if type(self) is QArray:
            if type(other) is QArray and with_quaternion:
                out = apply_alike(with_quaternion, self._data, other._data)
            elif with_real and (
                type(other) is float or (type(other) is int and abs(other) < 2**24)
            ):
                out = apply_alike(with_real, self._data, float(other))
        if out is not None:
            return wrap(out)
        return _combine(self, other, name, lambda: binary(name, self, other))

    def reflected(self: QArray, other: Any) -> QArray:
        if name == "multiply" and type(other) in (float, int):
            return forward(self, other)
        return binary(name, other, self) if is_numeric(other) else NotImplemented

    def in_place(self: QArray, other: Any) -> QArray:
        if self._is_unit:
            return forward(self, other)
        return binary(name, self, other, self) if is_numeric(other) else NotImplemented

    return forward, reflected, in_place


class QArray(NumpyMethods):
    """An array of quaternions, stored as one real array for each component.

    It follows NumPy's rules for broadcasting, indexing, views and dtypes. ``p * q`` is the
    Hamilton product, ``p / q`` is ``p q⁻¹`` and ``@`` is the matrix product.

    Parameters
    ----------
    components : array_like, shape (4, ...)
        The w, x, y and z components. A float32 or float64 array is wrapped without a copy;
        other real data is converted. A CuPy or PyTorch array on the GPU stays there.

    See Also
    --------
    from_components : For components along another axis, or in another order.

    Examples
    --------
    >>> q = qn.QArray([[1.0, 0.0], [2.0, 0.0], [3.0, 1.0], [4.0, 0.0]])
    >>> q
    QArray([1+2i+3j+4k, 0+0i+1j+0k])
    >>> qn.I * q
    QArray([-2+1i-4j+3k, 0+0i+0j+1k])
    """

    __slots__ = ()
    __module__ = "quatnb"  # pickles name the public path, which does not move
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, components: ArrayLike) -> None:
        data = coerce.real_array(components, "components")
        if data.shape[:1] != (4,):
            raise ValueError(
                f"components must have shape (4, ...), not {data.shape}; "
                "quatnb.from_components takes them along any axis"
            )
        self._data = data

    def __reduce__(self) -> tuple[Any, ...]:
        return QArray, (np.require(self.components, requirements="W"),)

    def __copy__(self) -> QArray:
        return self.copy()

    @property
    def imag(self) -> QArray:
        """The imaginary part, as a new array of pure quaternions. It can be set as a whole."""
        vector = self.copy()._data
        vector[0] = 0
        return wrap(vector, _ImaginaryCopy)

    @imag.setter
    def imag(self, value: QArrayLike) -> None:
        counts = sys.getrefcount(self), sys.getrefcount(value)
        temporaries.check_assignment(self, counts[0], value, counts[1])
        vector = asarray(value)
        if vector.w.any():
            raise ValueError("an imaginary part must be pure; make it with quatnb.pure")
        self[...] = vector + self.w

    @property
    def T(self) -> QArray:
        """A view with the axes reversed."""
        return self.transpose()

    @property
    def H(self) -> QArray:
        """The conjugate transpose, of each matrix in a stack. Like `T` it is a view."""
        data = self._data.swapaxes(-1, -2) if self.ndim > 1 else self._data
        return wrap(data, QArray if self._is_conjugated else _ConjugateView)

    def to_device(self, device: str) -> QArray:
        """Return the array on "cpu" or "cuda": itself, if it is there already.

        Examples
        --------
        >>> qn.ones(2).to_device("cpu").device
        'cpu'
        """
        if device == self.device:
            return self
        return self._view(
            (devices.to_gpu if devices.is_gpu(device) else devices.to_host)(self._data)
        )

    def copy(self, order: str = "C") -> QArray:
        """Return a copy, each of whose components is contiguous in that order."""
        return call_method(self, "astype", self.dtype, **ordered(order))

    def _is_by_columns(self, order: str) -> bool:
        if order not in ("C", "F", "A", "K"):
            raise ValueError(f"order must be 'C', 'F', 'A' or 'K', not {order!r}")
        return order == "F" or (order != "C" and np.isfortran(self._data[0, ...]))

    def astype(self, dtype: DTypeLike, *, copy: bool = True, order: str = "C") -> QArray:
        """Return the array in float32 or float64; with ``copy=False``, itself if it already is."""
        if order != "C" and self._is_by_columns(order):
            return self.T.astype(dtype, copy=copy or not np.isfortran(self._data[0, ...])).T
        if not copy and self.dtype == dtype:
            return self
        return wrap(self.components.astype(coerce.checked_dtype(dtype), order="C"))

    # Indexing and shape

    def _view(self, data: Array) -> QArray:
        return wrap(data, _ConjugateView if self._is_conjugated else QArray)

    def __len__(self) -> int:
        if self.ndim == 0:
            raise TypeError("a single quaternion has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator[QArray]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> QArray:
        key = key if isinstance(key, tuple) else (key,)
        first = self._data[0, ...][key]
        if isinstance(first, np.ndarray | devices.OnDevice) and all(map(_is_basic_index, key)):
            return self._view(self._data[:, *key])
        # One component at a time, since NumPy may move indexed axes in front of all others.
        picked = np.array([first, *(self._data[c, ...][key] for c in (1, 2, 3))])
        return wrap(self._view(picked).components.copy() if self._is_conjugated else picked)

    def __setitem__(self, key: Any, value: QArrayLike) -> None:
        counts = sys.getrefcount(self), sys.getrefcount(value)
        temporaries.check_assignment(self, counts[0], value, counts[1])
        source = asarray(value)
        data = (source.conj() if self._is_conjugated else source).components
        if np.may_share_memory(data, self._data):
            data = data.copy()
        try:
            for c in range(4):
                self._data[c, ...][key] = data[c]
        except ValueError as error:
            raise ValueError(f"{error}{coerce.operands_hint(operand(value))}") from None

    def reshape(self, *shape: Any, order: str = "C") -> QArray:
        """Return the same entries, read in that order, with a new shape: a view where possible."""
        shape = tuple(shape[0]) if len(shape) == 1 and np.ndim(shape[0]) else shape
        checked = np.broadcast_to(False, self.shape).reshape(shape).shape
        if order != "C" and self._is_by_columns(order):
            return self.T.reshape(checked[::-1]).T
        return self._view(self._data.reshape(4, *checked))

    def ravel(self, order: str = "C") -> QArray:
        """Return the entries along one axis: a view where possible."""
        if order == "K":
            return self.transpose(
                np.argsort(-np.abs(self._data.strides[1:]), kind="stable")
            ).ravel()
        return call_method(self, "reshape", -1, **ordered(order))

    def transpose(self, *axes: Any) -> QArray:
        """Return a view with the axes permuted; by default, reversed."""
        order = axes[0] if len(axes) == 1 else axes or None
        moved = reductions.component_axes(self._data, order)
        return self._view(self._data.transpose(0, *(moved[::-1] if order is None else moved)))

    # Reductions

    def sum(self, axis: Axes = None, *, keepdims: bool = False) -> QArray:
        """Return the sum over the given axes; by default, all."""
        axes = reductions.component_axes(self._data, axis)
        return wrap(self.components.sum(axes, keepdims=keepdims))

    def mean(self, axis: Axes = None, *, keepdims: bool = False) -> QArray:
        """Return the mean over the given axes; by default, all."""
        axes = reductions.component_axes(self._data, axis)
        return wrap(self.components.mean(axes, keepdims=keepdims))

    def prod(self, axis: Axes = None, *, keepdims: bool = False) -> QArray:
        """Return the product over the given axes, from left to right in C order."""
        return wrap(reductions.product(self.components, axis, keepdims))

    def cumsum(self, axis: int | None = None) -> QArray:
        """Return the running sums along an axis; by default, of the flattened array."""
        return wrap(np.cumsum(*reductions.along(self.components, axis)))

    def cumprod(self, axis: int | None = None) -> QArray:
        """Return the running products ``q[0], q[0] q[1], …``; by default, flattened."""
        return wrap(reductions.cumulative_product(*reductions.along(self.components, axis)))

    # Arithmetic

    __add__, __radd__, __iadd__ = _operators("add")
    __sub__, __rsub__, __isub__ = _operators("subtract")
    __mul__, __rmul__, __imul__ = _operators("multiply")
    __truediv__, __rtruediv__, __itruediv__ = _operators("divide")
    __pow__, __rpow__, __ipow__ = _operators("power")
    __matmul__, __rmatmul__, __imatmul__ = _operators("matmul")

    def conj(self) -> QArray:
        """Return the conjugate of each entry, as a new array."""
        return unary(elementwise.conjugate, self)

    conjugate = conj

    def __neg__(self) -> QArray:
        return unary(elementwise.negative, self)

    def __pos__(self) -> QArray:
        return self.copy()

    def __abs__(self) -> Array:
        return apply(elementwise.modulus, [self.components], self.dtype)[0]

    def _equals(self, other: Any) -> Any:
        return np.equal(*common_components(self, other)).all(axis=0)

    def __eq__(self, other: object) -> Any:
        return _combine(self, other, "equal", lambda: self._equals(other))

    def __ne__(self, other: object) -> Any:
        return _combine(self, other, "not_equal", lambda: ~self._equals(other))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        def ours() -> Any:
            override = NUMPY_OVERRIDES.get(ufunc if method == "__call__" else (ufunc, method))
            return (
                override(*inputs, **options) if override else NUMPY_OVERRIDES[None](ufunc, method)
            )

        outputs = options.get("out", ())
        others = [x for x in (*inputs, *outputs) if is_foreign(x.__class__)]
        if not all(map(is_numeric, others)):
            return NotImplemented
        if not others or any(isinstance(out, QArray) for out in outputs):
            return ours()
        asks = (
            functools.partial(x.__array_ufunc__, ufunc, method, *inputs, **options) for x in others
        )
        return foreign.theirs_or_ours(asks, ours)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        def ours() -> Any:
            override = NUMPY_OVERRIDES.get(function)
            return override(*args, **kwargs) if override else NUMPY_OVERRIDES[None](function)

        kinds = [kind for kind in types if is_foreign(kind, "__array_function__")]
        if not kinds:
            return ours()
        if not all(hasattr(kind, "__array__") for kind in kinds):
            return NotImplemented
        others = {type(x): x for x in foreign.among((*args, *kwargs.values()), kinds)}.values()
        asks = (
            functools.partial(x.__array_function__, function, types, args, kwargs) for x in others
        )
        return foreign.theirs_or_ours(asks, ours)


class _ImaginaryCopy(QArray):
    """What `imag` returns. It looks like a view, so writes into its components are checked too."""

    __slots__ = ()
    components, w, real, x, y, z = (
        temporaries.watched(getattr(QArray, name)) for name in ("components", "w", "real", *"xyz")
    )


class _ConjugateView(QArray):
    """The conjugate of stored data. Products read the data in place: ``A.H @ v`` copies nothing."""

    __slots__ = ()
    _is_conjugated = True

    @property
    def components(self) -> Array:
        computed = apply(elementwise.conjugate, [self._data], self.dtype)
        computed.flags.writeable = False  # a write here would be lost
        return computed


class Unit(QArray):
    """The constants i, j and k. Like Python's numbers they are immutable and promote no dtype."""

    __slots__ = ()
    _is_unit = True


def wrap(components: Array, kind: type[QArray] = QArray) -> QArray:
    """Wrap components that are known to be valid."""
    q = object.__new__(kind)
    q._data = components
    return q


def ordered(order: str) -> dict[str, str]:
    """Return `order` as options that leave out the default, which an override may not take."""
    return {} if order == "C" else {"order": order}


def call_method(q: QArray, name: str, /, *args: Any, **options: Any) -> Any:
    """Call a method of `q`: that of `QArray` if a subclass's own does not take these arguments."""
    method, plain = getattr(type(q), name), getattr(QArray, name)
    if method is not plain:
        try:
            inspect.signature(method).bind(q, *args, **options)
        except TypeError:
            method = plain
    return method(q, *args, **options)


def _is_basic_index(index: Any) -> bool:
    if isinstance(index, int | np.integer):
        return not isinstance(index, bool)
    return index is None or index is ... or isinstance(index, slice)


def asarray(x: QArrayLike, *, dtype: DTypeLike | None = None) -> QArray:
    """Convert to a `QArray`, without a copy if it is one already.

    Parameters
    ----------
    x : QArray, numpy-quaternion or quaternionic array, or real or complex array_like
        Each number becomes one quaternion. An axis of length 4 is never taken for components:
        that is what `from_components` is for.
    dtype : {float32, float64}, optional
        By default float32 for single or half precision data, and otherwise float64.

    Returns
    -------
    QArray

    Notes
    -----
    In arithmetic, an array with its own rules for NumPy's calls is asked first. So ``q * X`` is
    an xarray ``DataArray`` that holds a `QArray`, as is any entrywise result that fits X's
    dimensions, and a Pint quantity does likewise. This call, and with it every function, returns
    the `QArray` inside without a copy. Labels and units stay behind.

    An array that has no answer counts as the plain numbers that it converts to, as pandas and CuPy
    arrays always do. ``A @ X`` and ``q * X.mean()`` are `QArray`, a Dask array is computed, and
    ``q *= X`` and ``out=q`` change q in place.

    Examples
    --------
    >>> qn.asarray([1, 2 + 3j, qn.K])
    QArray([1+0i+0j+0k, 2+3i+0j+0k, 0+0i+0j+1k])
    """
    if isinstance(x, QArray) or isinstance(x := foreign.unwrapped(x), QArray):
        return x if dtype is None else x.astype(dtype, copy=False)
    data = operand(x)
    stored = coerce.storage_dtype(data.dtype) if dtype is None else coerce.checked_dtype(dtype)
    return wrap(coerce.widen(data, stored))


def _write(out: Any, compute: Callable[[Array | None], Array]) -> QArray:
    """Return a new array of what `compute` gives, or have it fill `out`."""
    if out is None:
        return wrap(compute(None))
    if not isinstance(out, QArray):
        raise TypeError(f"a quaternion result needs a QArray as output, not {type(out).__name__}")
    if out._is_conjugated:
        out[...] = wrap(compute(out.components.copy()))
    else:
        compute(out._data)
    return out


def unary(operation: elementwise.Elementwise, x: QArrayLike, out: Any = None) -> QArray:
    """Apply a kernel that maps each quaternion to a quaternion."""
    q = asarray(x)
    return _write(out, lambda target: apply(operation, [q.components], q.dtype, target))


def binary(name: str, p: QArrayLike, q: QArrayLike, out: Any = None) -> QArray:
    """Apply the operator whose NumPy ufunc is called `name`."""
    if name == "matmul":
        return _write(out, lambda target: _matrix_product(p, q, target))
    (left, right), dtype = promote(p, q)
    return _write(out, lambda target: arithmetic.binary(name, left, right, dtype, target))


def _matrix_product(p: QArrayLike, q: QArrayLike, out: Array | None) -> Array:
    left, right = factor(p), factor(q)
    result = matmul.product(left, right, common_dtype((p, q), [left.data, right.data]))
    if out is None:
        return result
    if out.shape != result.shape:
        raise ValueError(f"a result of shape {result.shape[1:]} does not fit in {out.shape[1:]}")
    out[...] = result
    return out
