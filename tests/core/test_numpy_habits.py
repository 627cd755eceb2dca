"""NumPy's functions on a QArray, against NumPy on indices and numpy-quaternion's arithmetic."""

import copy
import itertools
import pickle
import warnings

import numpy as np
import pytest
import quaternion
from numpy.lib.stride_tricks import sliding_window_view

import quatnb as qn
from tests.reference import assert_matches, to_peer


def draw(*shape, dtype=np.float64):
    return qn.random.normal(shape, rng=sum(shape) + len(shape), dtype=dtype)


MOVES = [
    lambda a: np.pad(a, ((1, 2), (0, 3)), "reflect"),
    lambda a: np.pad(a, 2, constant_values=a[1, 2]),
    lambda a: np.pad(array=a, pad_width=1, constant_values=(a[0, 1], a[2, 2])),
    lambda a: np.block([[a, a[:, :1]], [a[:1], a[0, 0]]]),
    lambda a: np.split(a, [1, 3], axis=1),
    lambda a: np.array_split(a, 3),
    lambda a: np.hsplit(a, 2) + np.vsplit(a, 2) + np.dsplit(a[None], 3),
    lambda a: [np.flipud(a), np.fliplr(a), np.flip(a), np.rot90(a, 3), np.fft.fftshift(a, 1)],
    lambda a: np.meshgrid(a[0], a[:, 1], indexing="ij"),
    lambda a: np.meshgrid(a[0], a[:, 1], sparse=True, copy=False),
    lambda a: sliding_window_view(a, (2, 3)),
    lambda a: np.take_along_axis(a, np.array([[0], [3], [1], [5]]), 1),
    lambda a: [np.dstack((a, a)), np.append(a, a[0]), np.insert(a, 1, a[0], 0), np.resize(a, 30)],
    lambda a: [a.reshape(3, 8, order="F"), np.ravel(a, "F"), a.flatten("F"), a.T.ravel("K")],
    lambda a: [a.copy(order="F").ravel("A"), np.reshape(a, (2, -1), order="F"), a[:1].squeeze()],
    lambda a: [np.full_like(a, a[1, 1]), np.full_like(a, a[0], shape=(2, 6), order="F")],
    lambda a: [np.compress([1, 0, 1], a, 0), np.reshape(a, 24), a.astype(a.dtype, order="F")],
    lambda a: np.broadcast_arrays(a[:1], a[:, :1]),
    lambda a: [*np.atleast_3d(a, a[0]), np.matrix_transpose(a), a.swapaxes(0, 1)],
]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("move", MOVES)
def test_entries_move_as_their_indices_do(move, dtype):
    for q in draw(4, 6, dtype=dtype), draw(6, 4, dtype=dtype).H:
        actual, expected = move(q.copy()), move(np.arange(24).reshape(4, 6))
        if isinstance(expected, np.ndarray):
            actual, expected = [move(q)], [expected]
        for part, places in zip(actual, expected, strict=True):
            assert part.dtype == dtype and np.array_equal(part, q.ravel()[places])


def test_views_are_views():
    q = qn.zeros((4, 4))
    np.split(q, 2)[1][0, 0], np.rot90(q)[0, 0] = qn.I, qn.J
    np.fill_diagonal(q, qn.K)
    assert (q[2, 0], q[0, 3], q[1, 1]) == (qn.I, qn.J, qn.K)
    windows = sliding_window_view(q, 2, 0)
    assert np.shares_memory(windows, q) and not np.shares_memory(q.flatten(), q)
    with pytest.raises(ValueError, match="read-only"):
        windows[0] = 1


def test_unique_and_nan_to_num():
    q = qn.asarray([qn.J, 2, qn.I, qn.J, np.nan, -0.0, 0, qn.K * np.nan])
    values, first, inverse, counts = np.unique(q, True, True, True)
    assert np.array_equal(values[:4], [0, qn.J, qn.I, 2]) and counts.tolist() == [2, 2, 1, 1, 2]
    assert first.tolist() == [5, 0, 2, 1, 4] and inverse.tolist() == [1, 3, 2, 1, 4, 0, 0, 4]
    assert len(np.unique(q, equal_nan=False)) == 6
    assert np.unique(qn.asarray([[1, qn.I], [1, qn.I], [1, 0]]), axis=0).shape == (2, 2)
    assert np.unique_counts(q[:4]).counts.tolist() == [2, 1, 1]
    assert np.broadcast_arrays(q, True)[1].dtype == bool
    assert np.isin(q[:3], [qn.I, 2]).tolist() == [False, True, True]
    np.nan_to_num(q, copy=False)
    assert q[4] == q[7] == 0


def by_loops(subscripts, *factors):
    inputs, output = subscripts.split("->")
    inputs, arrays = inputs.split(","), [to_peer(qn.asarray(x)) for x in factors]
    sizes = {
        x: n
        for own, a in zip(inputs, arrays, strict=True)
        for x, n in zip(own, a.shape, strict=True)
    }
    out = np.zeros([sizes[x] for x in output], quaternion.quaternion)
    for values in itertools.product(*map(range, sizes.values())):
        at, term = dict(zip(sizes, values, strict=True)), quaternion.one
        for own, a in zip(inputs, arrays, strict=True):
            term = term * a[tuple(at[x] for x in own)]
        out[tuple(at[x] for x in output)] += term
    return out


@pytest.mark.parametrize(
    "subscripts",
    [
        "ij,jk->ik",
        "jk,ij->ik",
        "ij,kl,jk->il",
        "ii->i",
        "ii->",
        "ij->ji",
        "bij,bjk->kbi",
        "i,j,i->j",
        "iij,jk->k",
        "ij,ij,ij->ij",
        "i,j->ji",
        "ijk,kj->",
        "ij,kl->l",
    ],
)
def test_einsum_keeps_the_order_of_factors(subscripts):
    sizes = dict(zip("ijklb", (2, 3, 4, 5, 2), strict=True))
    shapes = [[sizes[x] for x in own] for own in subscripts.split("->")[0].split(",")]
    factors = [qn.random.normal(shape, rng=seed) for seed, shape in enumerate(shapes)]
    assert_matches(np.einsum(subscripts, *factors, optimize=True), by_loops(subscripts, *factors))
    assert np.einsum(subscripts, *(q.astype("f4") for q in factors)).dtype == np.float32
    if len(factors) > 1:
        mixed = [*(q.w for q in factors[:-1]), factors[-1]]
        assert_matches(np.einsum(subscripts, *mixed), by_loops(subscripts, *mixed))


def test_products():
    a, b, v, w = draw(2, 3, 4), draw(5, 4, 3), draw(4), draw(7)
    assert_matches(np.einsum("...ij,...jk", a[:, None], b), a[:, None] @ b)
    assert_matches(np.einsum(a, [0, 1, 2], v, [2], [1, 0]), (a @ v).T)
    assert_matches(np.einsum("i,i", v[:1], v), (v[0] * v).sum())
    assert_matches(np.tensordot(a, b, ([1, 2], [2, 1])), by_loops("ijk,lkj->il", a, b))
    assert_matches(a.dot(b), by_loops("ijk,lkm->ijlm", a, b))
    assert_matches(np.inner(a, v), a @ v)
    assert_matches(np.vecdot(a, v), a.conj() @ v)
    assert_matches(np.linalg.multi_dot([v, b[0], a[0], b[1]]), v @ b[0] @ a[0] @ b[1])
    assert_matches(np.kron(a[0], b[0]), by_loops("ij,kl->ikjl", a[0], b[0]).reshape(12, 12))
    assert_matches(np.multiply.outer(v, w), by_loops("i,j->ij", v, w))
    assert_matches(a[0].trace(1), a[0, 0, 1] + a[0, 1, 2] + a[0, 2, 3])
    full = qn.stack([sum(v[i] * w[n - i] for i in range(4) if 0 <= n - i < 7) for n in range(10)])
    for mode, part in ("full", slice(None)), ("same", slice(1, 8)), ("valid", slice(3, 7)):
        assert_matches(np.convolve(v, w, mode), full[part])
    assert_matches(np.correlate(w, v)[0], (w[:4] * v.conj()).sum())
    for call in lambda: np.einsum("ij,jk", a[0], a[0]), lambda: np.tensordot(a, v[:1], 1):
        with pytest.raises(ValueError, match=r"lengths|do not match"):
            call()


def test_statistics():
    q, weights = draw(3, 20), np.arange(20) % 3
    centred = q - q.mean(axis=1, keepdims=True)
    np.testing.assert_allclose(np.var(q, 1, ddof=1), np.sum(abs(centred) ** 2, 1) / 19)
    np.testing.assert_allclose(q.std() ** 2, np.mean(abs(q - q.mean()) ** 2))
    assert_matches(np.cov(q), centred @ centred.H / 19)
    assert_matches(np.cov(q[0], q[1:], bias=True), centred @ centred.H / 20)
    assert_matches(np.cov(q.T, rowvar=False, fweights=weights), np.cov(np.repeat(q, weights, 1)))
    assert_matches(np.average(q, 1, weights), q @ weights / weights.sum())
    assert_matches(np.mean(q, 1, where=weights > 0), q[:, weights > 0].mean(1))
    assert np.allclose(np.diagonal(np.corrcoef(q)), 1)
    single = q.astype(np.float32)
    assert np.cov(single).dtype == np.var(single).dtype == np.std(single, 0).dtype == np.float32


def test_analytic_functions():
    q = draw(30) / 3
    axis = np.sign(q.imag)
    assert_matches(np.cosh(q), (np.exp(q) + np.exp(-q)) / 2)
    assert_matches(np.sin(q), (np.exp(axis * q) - np.exp(-axis * q)) / (2 * axis))
    assert_matches(np.tan(q) * np.cos(q), np.sin(q))
    for name in ["sin", "cos", "tan", "sinh", "cosh", "tanh"]:
        assert_matches(getattr(np, name)(getattr(np, f"arc{name}")(q)), q)
        z = np.array([0.3 - 2j, 1.5, 0], np.complex64)
        assert getattr(np, name)(qn.asarray(z)).dtype == np.float32
        assert np.allclose(getattr(np, name)(qn.asarray(z)), getattr(np, name)(z))
    edges = qn.from_components([[0, 0, 0, 0], [1e308] * 4, [0, -5e-324, 0, 0]])
    assert np.array_equal(np.sign(edges), qn.from_components([[0] * 4, [0.5] * 4, [0, -1, 0, 0]]))


def test_methods_and_assertions():
    q = draw(2, 3, dtype=np.float32)
    assert q.nbytes == 96 and q.item(-1) == q.item(1, 2) == q[1:, 2:].item() == q[1, 2]
    assert np.array_equal(qn.asarray(q.tolist()), q) and isinstance(q.tolist()[0], list)
    with pytest.raises(ValueError, match="size 1"):
        q.item()
    qn.testing.assert_allclose(q + 1e-6, q, atol=2e-6)
    for other, message in (q + qn.K * (q == q[1, 1]), r"1 / 6"), (q[0], "shapes"):
        with pytest.raises(AssertionError, match=message):
            qn.testing.assert_allclose(q, other)


def test_refusals_say_why():
    for call, why in (np.sort, "no order"), (np.fft.rfft, "quatnb.fft"), (np.i0, "components"):
        with pytest.raises(TypeError, match=why):
            call(qn.ones(2))


def test_an_unknown_array_type_gets_its_turn():
    class Other:
        def __array__(self, dtype=None, copy=None):
            return np.ones(2)

        __array_ufunc__ = __array_function__ = __radd__ = lambda *args, **options: "theirs"

    q = qn.ones(2)
    assert q + Other() == np.add(q, Other()) == np.concatenate([q, Other()]) == "theirs"
    assert np.array_equal(np.add(q, q.to_quaternionic()), 2 * q)


LOST = [
    *("q.imag[0] = 0", "q.imag[:1] = 0", "q.imag[0][1] = 0", "q.imag[0] += 1", "q.imag.x = 0"),
    *("q.imag.y *= 2", "q.imag.x[0] = 0", "q.imag.z[:] += 1", "q.imag.components[1] = 0"),
    *("q.imag.T[0] = 0", "q.imag.H[0] = 0", "q.conj()[0] = 0", "q[[0]][0] = 0"),
    *("q[q.w < 9].x = 0", "q.T.ravel()[0] = 0", "np.diagonal(q)[0] = 0"),
]
KEPT = [
    *("v = q.imag; v[0] = 0", "v = q.imag; v.x[0] += 1", "v = q.imag.x; v[0] = 0", "q[0][1] = 0"),
    *("q.T[0] += 1", "q.H[0] = 0", "q.x[0] = 0", "q[0].y = 0", "q.real[0] = 0"),
    *("v = q.copy()[0]; v[::-1][...] = v", "v = q.copy(); v.__setitem__(0, 0)"),
    *("v = q.copy(); v.T[...] = v.T", "qn.QArray(q.components)[0] = 0"),
]


@pytest.mark.parametrize("statement", LOST + KEPT)
def test_an_assignment_that_is_lost_says_so(statement):
    names = {"np": np, "qn": qn}
    exec(f"def run(q): {statement}", names)
    for _ in range(20):  # the interpreter specialises code that repeats
        with warnings.catch_warnings(record=True, action="always") as caught:
            names["run"](draw(2, 2))
        assert len(caught) == (statement in LOST)


def test_the_imaginary_part():
    q = draw(3)
    before, v = q.copy(), q.imag
    v[0] = 0
    assert np.array_equal(q, before) and type(q.imag.x + 1) is type(v.x) is np.ndarray
    assert type(pickle.loads(pickle.dumps(v))) is type(copy.copy(v)) is qn.QArray
    q.imag *= 2
    assert np.array_equal(q, before + before.imag)
    with pytest.raises(ValueError, match="must be pure"):
        q.imag = 1
