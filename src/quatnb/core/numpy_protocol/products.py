"""Products and contractions. Factors stay in the order in which they are given."""

import functools
import itertools
import math
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from quatnb._typing import Array, QArrayLike
from quatnb.core import arithmetic, maths, matmul
from quatnb.core.coerce import checked_dtype, widen
from quatnb.core.numpy_protocol.outputs import Override, deliver
from quatnb.core.operands import promote
from quatnb.core.qarray import QArray, asarray, binary, wrap


class _Labelled(NamedTuple):
    """An operand, with a label for each axis but that of the components."""

    data: Array
    labels: list[Any]

    def arranged(self, labels: Sequence[Any]) -> Array:
        """Take diagonals, sum over the labels that are left out, and put the rest in order."""
        number = {label: i for i, label in enumerate(dict.fromkeys(self.labels), 1)}
        before, after = ([0, *(number[x] for x in own)] for own in (self.labels, labels))
        return np.einsum(self.data, before, after)


def _pair(p: _Labelled, q: _Labelled, needed: set[Any], sizes: dict[Any, int]) -> _Labelled:
    """Multiply neighbours as a stack of matrices."""
    shared = [x for x in dict.fromkeys(p.labels) if x in q.labels]
    stack, inner = ([x for x in shared if (x in needed) == is_kept] for is_kept in (True, False))
    rows, columns = (
        [x for x in dict.fromkeys(t.labels) if x in needed and x not in shared] for t in (p, q)
    )

    def matrices(t: _Labelled, *groups: list[Any]) -> Array:
        sides = [math.prod(sizes[x] for x in group) for group in groups]
        return t.arranged([x for group in groups for x in group]).reshape(
            len(t.data), *sides[not stack :]
        )

    a, b = matrices(p, stack, rows, inner), matrices(q, stack, inner, columns)
    if a.shape[-1] == 1:
        out = arithmetic.binary("multiply", a, b, a.dtype, None)
    else:
        out = matmul.product(matmul.Factor(a), matmul.Factor(b), a.dtype)
    labels = stack + rows + columns
    return _Labelled(out.reshape(len(out), *(sizes[x] for x in labels)), labels)


def _contract(
    values: Sequence[QArrayLike],
    labels: Sequence[Sequence[Hashable]],
    output: Sequence[Any],
    dtype: Any = None,
) -> QArray:
    operands, common = promote(*values)
    dtype, sizes = common if dtype is None else checked_dtype(dtype), dict[Any, int]()
    for data, own in zip(operands, labels, strict=True):
        for label, side in zip(own, data.shape[1:], strict=True):
            if 1 not in (side, known := sizes.setdefault(label, side)) and side != known:
                raise ValueError(f"the axes called {label!r} have lengths {known} and {side}")
            sizes[label] = side if known == 1 else known
    terms = []
    for data, own in zip(operands, labels, strict=True):  # an axis that broadcasts is dropped
        kept = [side == sizes[label] for label, side in zip(own, data.shape[1:], strict=True)]
        data = data[:, *(slice(None) if is_kept else 0 for is_kept in kept)].astype(
            dtype, copy=False
        )
        terms.append(_Labelled(data, [x for x, is_kept in zip(own, kept, strict=True) if is_kept]))
    while len(terms) > 1:
        works = [
            math.prod(sizes[x] for x in {*terms[i].labels, *terms[i + 1].labels})
            for i in range(len(terms) - 1)
        ]
        i = works.index(min(works))
        needed = set(output).union(*(t.labels for t in terms[:i] + terms[i + 2 :]))
        terms[i : i + 2] = [_pair(terms[i], terms[i + 1], needed, sizes)]
    return wrap(widen(terms[0].arranged(output), dtype))


def _parsed(arguments: tuple[Any, ...]) -> tuple[Sequence[Any], list[list[Any]], list[Any] | None]:
    """Return the operands, their labels, and those of the output if they are given."""
    if not isinstance(arguments[0], str):
        output = list(arguments[-1]) if len(arguments) % 2 else None
        return arguments[:-1:2], [list(own) for own in arguments[1::2]], output
    text, term = arguments[0].replace(" ", ""), r"[a-zA-Z]*(\.\.\.)?[a-zA-Z]*"
    if not re.fullmatch(rf"{term}(,{term})*(->{term})?", text):
        raise ValueError(f"{arguments[0]!r} is not a valid subscripts string")
    labels = [
        [... if x == "." else x for x in own] for own in re.split(",|->", text.replace("...", "."))
    ]
    return (
        (arguments[1:], labels[:-1], labels[-1]) if "->" in text else (arguments[1:], labels, None)
    )


def _einsum(*arguments: Any, out: Any = None, dtype: Any = None, **_: Any) -> QArray:
    values, labels, output = _parsed(arguments)
    if len(values) != len(labels):
        raise ValueError(f"there are {len(values)} operands, and subscripts for {len(labels)}")

    def expanded(own: list[Any], count: int) -> list[Any]:
        return [y for x in own for y in (range(-count, 0) if x is ... else [x])]

    counts, spares = Counter(x for own in labels for x in own if x is not ...), []
    for value, own in zip(values, labels, strict=True):
        spares.append(asarray(value).ndim - len(own) + (... in own))
        if spares[-1] < 0 or (spares[-1] and ... not in own):
            raise ValueError(
                f"the subscripts do not fit an operand of shape {asarray(value).shape}"
            )
    if output is None:
        output = [..., *sorted(x for x, count in counts.items() if count == 1)]
    if len(set(output)) < len(output) or not set(output) <= {*counts, ...}:
        raise ValueError("each subscript of the output must be that of an operand, and appear once")
    if max(spares) and ... not in output:
        raise ValueError("the output needs '...' for the axes that have no subscript")
    labels = [expanded(own, spare) for own, spare in zip(labels, spares, strict=True)]
    return deliver(_contract(values, labels, expanded(output, max(spares)), dtype), out)


def _tensordot(a: QArrayLike, b: QArrayLike, axes: Any = 2) -> QArray:
    p, q = asarray(a).shape, asarray(b).shape
    mine, theirs = axes if np.iterable(axes) else (range(-axes, 0), range(axes))
    mine, theirs = normalize_axis_tuple(mine, len(p)), normalize_axis_tuple(theirs, len(q))
    if [p[i] for i in mine] != [q[i] for i in theirs]:
        raise ValueError(f"axes {mine} of shape {p} do not match axes {theirs} of shape {q}")
    right = [mine[theirs.index(i)] if i in theirs else len(p) + i for i in range(len(q))]
    output = [x for x in (*range(len(p)), *right) if x not in mine]
    return _contract((a, b), (range(len(p)), right), output)


def _dot(a: QArrayLike, b: QArrayLike, out: Any = None) -> QArray:
    ranks = [asarray(x).ndim for x in (a, b)]
    if min(ranks) > 0 and ranks[1] > 2:
        return deliver(_tensordot(a, b, (-1, -2)), out)
    return deliver(binary("matmul" if min(ranks) else "multiply", a, b), out)


def _inner(a: QArrayLike, b: QArrayLike) -> QArray:
    return _tensordot(a, b, (-1, -1) if asarray(a).ndim and asarray(b).ndim else 0)


def _vecdot(x1: QArrayLike, x2: QArrayLike, axis: int = -1) -> QArray:
    pair: Any = asarray(x1), asarray(x2)
    p, q = (np.moveaxis(x, axis, -1)[..., None] for x in pair)
    return (p.H @ q)[..., 0, 0]


def _kron(a: QArrayLike, b: QArrayLike) -> QArray:
    (p, q), dtype = promote(a, b)
    axes = max(p.ndim, q.ndim) - 1
    left, right = ((1,) * (axes + 1 - x.ndim) + x.shape[1:] for x in (p, q))
    p = p.reshape(len(p), *(n for side in left for n in (side, 1)))
    q = q.reshape(len(q), *(n for side in right for n in (1, side)))
    out = arithmetic.binary("multiply", p, q, dtype, None)
    return wrap(out.reshape(4, *np.multiply(left, right)))


def _sliding(function: Any, a: QArrayLike, v: QArrayLike, mode: str) -> QArray:
    operands, dtype = promote(a, v)
    p, q = (x.astype(dtype, copy=False) for x in operands)
    sums: list[Any] = [0, 0, 0, 0]
    for i, j in np.ndindex(len(p), len(q)):
        unit = matmul.UNIT_PRODUCTS[i, j]
        sums[np.abs(unit).argmax()] += int(unit.sum()) * function(p[i], q[j], mode)
    return wrap(np.array(sums))


def _multi_dot(arrays: Sequence[QArrayLike], *, out: Any = None) -> QArray:
    labels = [[i, i + 1] for i in range(len(arrays))]
    first, last = (asarray(arrays[i]).ndim == 2 for i in (0, -1))
    labels[0], labels[-1] = labels[0][not first :], labels[-1][: 1 + last]
    shapes = [asarray(x).shape for x in arrays]
    if any(p[-1:] != q[:1] for p, q in itertools.pairwise(shapes)):
        raise ValueError(f"cannot multiply shapes {shapes}: the inner dimensions differ")
    return deliver(_contract(arrays, labels, [0] * first + [len(arrays)] * last), out)


def _outer(a: QArrayLike, b: QArrayLike, out: Any = None) -> QArray:
    return deliver(asarray(a).reshape(-1, 1) * asarray(b).reshape(1, -1), out)


OVERRIDES: dict[Any, Override] = {
    np.einsum: _einsum,
    np.tensordot: _tensordot,
    np.dot: _dot,
    np.inner: _inner,
    np.vdot: maths.vdot,
    np.outer: _outer,
    np.kron: _kron,
    np.convolve: lambda a, v, mode="full": _sliding(np.convolve, a, v, mode),
    np.correlate: lambda a, v, mode="valid": _sliding(np.correlate, a, asarray(v).conj(), mode),
    np.linalg.tensordot: _tensordot,
    np.linalg.outer: _outer,
    np.linalg.vecdot: _vecdot,
    np.linalg.multi_dot: _multi_dot,
    np.linalg.matmul: functools.partial(binary, "matmul"),
}
