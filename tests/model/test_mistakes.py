"""A mistake names its term and says what to write, and what it says works."""

import re

import numpy as np
import pytest

import quatnb as qn
from quatnb import model as qm

NAMES = {name: getattr(qm, name) for name in qm.__all__} | {
    "np": np,
    "Box": qn.functions.Box,
    "x": qm.Variable(3, name="x"),
    "t": qm.Variable((), real=True, name="t"),
    "X": qm.Variable((3, 3), name="X"),
    "H": qm.Variable((3, 3), hermitian=True, name="H"),
    "A": qn.random.normal((3, 3), rng=0),
    "c": qn.random.normal(3, rng=1),
}


def violation(constraint, result):
    """Evaluate the constraint's text on the answer's arrays."""
    values = NAMES | {name: result[NAMES[name]] for name in "xtXH"}
    values |= {"trace": np.trace, "hstack": np.hstack}  # the model's give expressions
    if constraint == "x.within(Box(1, 2))":
        return abs(values["x"].components - 1.5).max() - 0.5
    left, sign, right = re.split(" (<=|>=|==|<<|>>) ", constraint)
    excess = qn.asarray(eval(left, values) - eval(right, values)) * (-1 if ">" in sign else 1)
    if sign in ("<<", ">>"):
        return np.linalg.eigvalsh(qn.linalg.to_complex_adjoint(excess)).max()
    return np.max(abs(excess) if sign == "==" else excess.real)


@pytest.mark.parametrize(
    ("mistake", "error", "advice", "mended"),
    [
        ("x >= 1", TypeError, "x.real", "x.real >= 1"),
        ("x + t >= 1", TypeError, "(x + t).x", "(x + t).x >= 1"),
        ("x <= 1", TypeError, "abs(x)", "abs(x) <= 1"),
        ("x >= 1", TypeError, "x.within(Box(lower, upper))", "x.within(Box(1, 2))"),
        ("trace(H) <= 1", TypeError, "trace(H).real", "trace(H).real <= 1"),
        ("t < 1", TypeError, "with <=", "t <= 1"),
        ("norm2(x) == 1", TypeError, "bound it with <=", "norm2(x) <= 1"),
        ("norm2(x) >= t", TypeError, "norm2(x) from below", "norm2(x) <= t"),
        ("1 - abs(x) <= t", TypeError, "on the greater side", "1 - abs(x) >= t"),
        ("norm1(x) + x[0] <= 1", TypeError, "x[0].real", "norm1(x) + x[0].real <= 1"),
        ("norm1(x) + x <= 1", TypeError, "inner(c, x)", "norm1(x) + inner(c, x) <= 1"),
        ("-norm1(x)", ValueError, "0 - norm1(x)", "0 - norm1(x) >= -1"),
        ("norm2(x) - tv(x)", ValueError, "-tv(x) is a negative", "norm2(x) + tv(x) <= 1"),
        ("c * abs(x)", ValueError, "put it inside", "abs(c * x) <= 1"),
        ("x ** 2", TypeError, "abs(x) ** 2", "abs(x) ** 2 <= 1"),
        ("inner(x, x)", TypeError, "sum_squares(e)", "sum_squares(x) <= 1"),
        ("x.H @ A @ x", TypeError, "quad_form(e, P)", "quad_form(x, A.H @ A) <= 1"),
        ("quad_form(x, A)", ValueError, "(P + P.H) / 2",
         "quad_form(x, (A + A.H) / 2 + 9 * np.eye(3)) <= 1"),
        ("pos(x)", TypeError, "x.real", "pos(x.real) <= 1"),
        ("norm2(abs(x) - 1)", ValueError, "pos(abs(x) - 1)", "norm2(pos(abs(x) - 1)) <= 1"),
        ("X >> 0", ValueError, "(E + E.H) / 2", "(X + X.H) / 2 >> 0"),
        ("H >> A", ValueError, "not Hermitian", "H >> (A + A.H) / 2"),
        ("H << t", ValueError, "t * np.eye(3)", "H << t * np.eye(3)"),
        ("np.max(abs(x))", TypeError, "norm_inf(e)", "norm_inf(x) <= 1"),
        ("np.linalg.norm(x)", TypeError, "norm2(e)", "norm2(x) <= 1"),
        ("np.clip(t, 0, None)", TypeError, "pos(e)", "pos(t) <= 1"),
        ("x == [t, t, 1]", TypeError, "hstack", "x == hstack([t, t, 1])"),
        ("0 <= t <= 1", TypeError, "two constraints", "t <= 1"),
        ("solve(abs(x))", ValueError, "abs(x).sum()", "solve(abs(x).sum())"),
        ("solve(t - norm1(x))", ValueError, "maximize", "maximize(t - norm1(x), [t <= 1])"),
        ("maximize(norm1(x))", ValueError, "solve takes it", "solve(norm1(x))"),
    ],
)  # fmt: skip
def test_the_advice_works(mistake, error, advice, mended):
    with pytest.raises(error) as caught:
        eval(mistake, NAMES)
    assert advice in str(caught.value)
    found = eval(mended, NAMES)
    if isinstance(found, qn.Result):
        assert found.converged and abs(found[NAMES["x"]]).max() < 1e-6
        return
    result = qm.solve(sum(qm.sum_squares(NAMES[name] - 2 - qn.J) for name in "xtXH"), [found])
    assert result.converged and violation(mended, result) < 1e-5


@pytest.mark.parametrize(
    "text",
    [
        "(<constant 3×3> @ x).real == 0", "x - (x + t) == -(x - 1)[::-1, None].T",
        "(2 * x).w >= -1",
        "<constant 3×3> @ (2 * x) == (-x).conj() / 2", "(abs(x) + t).sum() <= 3", "H + H >> 0",
        "(t + 1) ** 2 <= 2 * (t - 1)", "norm1(x - 1) + 2 * (tv(x) + t) <= inner(1, x)",
    ],
)  # fmt: skip
def test_a_constraint_prints_as_it_was_written(text):
    assert repr(eval(text.replace("<constant 3×3>", "A"), NAMES)) == text
