import pickle

import numpy as np
import pytest
import quaternionic
from scipy.spatial.transform import Rotation

import quatnb as qn
from tests.reference import assert_matches, to_peer


@pytest.fixture
def q():
    return qn.random.normal((3, 4, 5), rng=0)


def test_components_are_wrapped_without_a_copy():
    components = np.zeros((4, 2), np.float32)
    assert qn.QArray(components).components is components


KEYS = [0, -1, np.s_[1:, ::-2], np.s_[..., None, 0], ([0, 2],), np.s_[[0, 1], :, [2, 3]], (0, 1, 2)]


@pytest.mark.parametrize("key", [*KEYS, np.arange(12).reshape(3, 4) % 3 == 0])
def test_indexing_and_assignment_follow_numpy(q, key):
    expected = to_peer(q)
    assert_matches(q[key], expected[key])
    assert_matches(q.H.H[key], expected[key])
    q[key] = 2 + qn.J
    expected[key] = to_peer(2 + qn.J)
    assert_matches(q, expected)


def test_views_write_through(q):
    q.T[0, 0, 0] = qn.I
    q[1].H[2, 3] = qn.K
    q.reshape(-1).w[-1] = 7
    assert (q[0, 0, 0], q[1, 3, 2], q[-1, -1, -1].w) == (qn.I, -qn.K, 7)


def test_the_units_are_immutable():
    unit = qn.I
    unit *= 2
    assert abs(qn.I) == 1


@pytest.mark.parametrize(
    "function",
    [
        lambda a: a.reshape(6, -1),
        lambda a: a.transpose(1, 0, 2),
        lambda a: a.T.ravel(),
        lambda a: a.sum(),
        lambda a: a.sum(axis=(0, -1), keepdims=True),
        lambda a: a.mean(axis=1),
        lambda a: a.prod(axis=1),
        lambda a: a.cumprod(axis=0),
        lambda a: a.cumsum(),
        lambda a: np.stack([a, a], axis=-1),
        lambda a: np.concatenate([a, a[:, :1]], axis=1),
        lambda a: np.where(np.arange(5) > 2, a, a[0]),
        lambda a: np.moveaxis(a, 0, -1),
        lambda a: np.roll(a, 1, axis=1),
        lambda a: np.flip(a, 1),
        lambda a: np.diff(a, axis=0),
        lambda a: np.expand_dims(a, 1),
        lambda a: np.broadcast_to(a[0], (2, 4, 5)),
    ],
)
def test_shapes_and_reductions_follow_numpy(q, function):
    assert_matches(function(q), function(to_peer(q)))


def test_cumulative_product_runs_from_the_left():
    assert np.array_equal(qn.stack([qn.I, qn.J, qn.K]).cumprod(), [qn.I, qn.K, -1])
    assert qn.zeros(0).prod() == 1


def test_any_layout_gives_the_same_answer_and_stays_untouched(tmp_path):
    plain = np.random.default_rng(0).integers(1, 9, (4, 6, 6)).astype(float)
    np.save(tmp_path / "a.npy", plain)
    frozen = plain.copy()
    frozen.flags.writeable = False
    layouts = [frozen, np.asfortranarray(plain), plain.repeat(2, axis=2)[..., ::2]]
    layouts += [plain.astype(">f8"), plain.astype(int), np.load(tmp_path / "a.npy", mmap_mode="r")]

    def results(q):
        return q * q, q @ q, q @ q[0], qn.soft_threshold(q, 5), q.cumprod(0), qn.vdot(q, q)

    for layout in layouts:
        for got, expected in zip(
            results(qn.QArray(layout)), results(qn.QArray(plain)), strict=True
        ):
            assert_matches(got, expected)
        assert np.array_equal(layout, plain)


def test_other_packages_arrays(q):
    assert np.array_equal(qn.asarray(to_peer(q)), q)
    assert np.array_equal(qn.asarray(quaternionic.array(q.to_components())), q)
    assert qn.asarray(np.ones((2, 4))).shape == (2, 4)


def test_scalar_last_order_agrees_with_scipy():
    rotation, v = Rotation.from_rotvec([0.3, -1, 2]), [1.0, 2, 3]
    mu = qn.from_components(rotation.as_quat(), order="xyzw")
    assert_matches(qn.involution(qn.pure(v), mu), qn.pure(rotation.apply(v)))
    assert np.array_equal(mu.to_components(order="xyzw"), rotation.as_quat())


def test_pickle(q):
    for original in q[0, 0, 0], q[::2], q.H, qn.I, q.astype(np.float32):
        copy = pickle.loads(pickle.dumps(original))
        assert np.array_equal(copy, original)
        assert copy.dtype == original.dtype


def test_random_draws():
    assert np.array_equal(qn.random.normal(5, rng=3), qn.random.normal(5, rng=3))
    for draw, variances in (
        (qn.random.normal, 1),
        (qn.random.pure, [0, 1, 1, 1]),
        (qn.random.unit, 0.25),
    ):
        covariance = np.cov(draw(20_000, rng=0).components)
        np.testing.assert_allclose(covariance, np.eye(4) * variances, atol=0.03)


def test_repr_summarises_large_arrays():
    assert "..." in repr(qn.zeros(5000))
    assert repr(qn.zeros((0, 2))) == "QArray([], shape=(0, 2))"


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: qn.QArray(np.ones((5, 4))), ValueError, "from_components"),
        (lambda: qn.QArray(np.ones(4, complex)), TypeError, "real"),
        (lambda: qn.from_components(np.ones(3)), ValueError, "length 4"),
        (lambda: qn.from_components(np.ones(4), order="zyxw"), ValueError, "order"),
        (lambda: qn.pure(np.ones(4)), ValueError, "length 3"),
        (lambda: qn.asarray("one"), TypeError, "str"),
        (lambda: qn.zeros(2, dtype=int), TypeError, "float32 or float64"),
        (lambda: np.asarray(qn.ones(2)), TypeError, "components"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()
