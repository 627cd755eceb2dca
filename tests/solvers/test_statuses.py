"""No status is false, in any units.

python -m tests.solvers.test_statuses 5000    # the whole sweep, with a table
"""

import sys
import warnings
from collections import Counter

import numpy as np
import pytest

import quatnb as qn
from quatnb import functions as F
from quatnb import operators as O
from tests.solvers import hard_problems, planted_problems

KINDS = hard_problems.KINDS + planted_problems.KINDS * 2 + (planted_problems.planted_shift,)
#: These have a large unknown beside a small row, a valley in a user's function, or a large column.
HARD = {
    planted_problems.planted_contradiction: [618, 965, 6115],
    planted_problems.planted_lasso: [38, 513],
    planted_problems.planted_program: [655, 1301],
    planted_problems.planted_twins: [1005],
}


def outcome(seed, kind=None):
    """Return the kind of problem, its true status, and "true", "false" or "open"."""
    kind = kind or KINDS[seed % len(KINDS)]
    with warnings.catch_warnings(action="ignore"):
        case = kind(np.random.default_rng([13, seed]))
        if case.status is None:
            return kind.__name__, None, None
        result = case.solve()
    if result.status in ("max_iter", "time_limit"):
        return kind.__name__, case.status, "open"
    is_true = result.status == case.status
    if is_true and result.converged:
        allowed = 100 * (1e-4 if result.x.dtype == np.float32 else 1e-6)
        objective, violation = case.measure(np.float64(result.x.components))
        excess = abs(objective - case.optimum) if case.signed else objective - case.optimum
        is_true = violation <= allowed and excess <= allowed * abs(case.optimum) + case.floor
        if result.certified and result.x.dtype == np.float64:  # a proved gap holds as it stands
            proved = (result.gap + 1e-7) * abs(objective) + case.floor
            is_true &= objective - case.optimum <= proved + 1e-6 * abs(objective) * (
                kind in hard_problems.KINDS
            )
    return kind.__name__, case.status, "true" if is_true else "false"


@pytest.mark.slow
def test_a_slice_of_the_sweep():
    ends = {seed: outcome(seed)[2] for seed in range(120)}
    ends |= {seed: outcome(seed, kind)[2] for kind, seeds in HARD.items() for seed in seeds}
    counts = Counter(filter(None, ends.values()))
    assert not counts["false"], [seed for seed, end in ends.items() if end == "false"]
    assert counts["true"] >= 0.97 * counts.total() > 100


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        (hard_problems.robust_fit, 5924),
        (hard_problems.stacked_constraints, 17565),
        (planted_problems.planted_contradiction, 16630),
        (planted_problems.planted_twins, 127),
    ],
)
def test_what_rounding_hides_gets_no_false_status(kind, seed):
    assert outcome(seed, kind)[2] in ("true", "open")


_rng = np.random.default_rng(0)
a, y = _rng.standard_normal((4, 30, 12)), qn.QArray(_rng.standard_normal((4, 30)))
A, A1 = qn.QArray(a * np.geomspace(1e-3, 1e3, 12)), qn.QArray(a * np.r_[1e-7, np.ones(11)])


def _robust_fit():
    rng = np.random.default_rng(0)
    A, y = qn.QArray(rng.standard_normal((4, 30, 4))), qn.QArray(rng.standard_normal((4, 30)))
    A[:, 0] = 1
    return qn.admm(F.L1(0), F.L1(1), A, -O.Identity(30), y + 1e6)


def _single():
    f = F.SquaredError(A.astype(np.float32), y.astype(np.float32))
    return qn.gradient_descent(f, qn.zeros(12, dtype=np.float32))


def _stacked(**options):
    f = F.SquaredError(None, qn.random.normal(20, rng=13))
    return qn.admm(f, F.NonNegative(), O.vstack([O.Identity(20), O.Difference(20)]), **options)


@pytest.mark.parametrize(
    ("solve", "optimum"),
    [
        (lambda: qn.admm(F.SquaredError(A, y), F.NonNegative()), 42.9634),
        (lambda: qn.least_squares(A, y, method="cg"), 31.3642),
        (_single, 31.3642),
        *(
            (lambda M=M, solver=solver: solver(F.SquaredError(M, y), qn.zeros(12)), 31.3642)
            for M in (A, A1)
            for solver in (qn.gradient_descent, qn.minimize)
        ),
        (_stacked, 36.2971),
        (lambda: _stacked(rho=3), 36.2971),
        (_robust_fit, 48.1949),
    ],
)
def test_units_and_offsets(solve, optimum):
    result = solve()
    assert result.converged and result.objective == pytest.approx(optimum, abs=3e-4)


def test_a_fixed_step_is_not_fooled_either():
    f = F.SquaredError(A1, y)
    with pytest.warns(qn.ConvergenceWarning, match="ill-conditioned"):
        result = qn.gradient_descent(
            f, qn.zeros(12), step=4 / np.linalg.norm(A1, 2) ** 2, max_iter=2000
        )
    assert result.status == "max_iter"


@pytest.mark.parametrize("options", [{}, {"rho": 1}])
@pytest.mark.parametrize("is_ours", [True, False])
def test_an_unbounded_problem_has_a_ray(is_ours, options):
    f = F.Linear(-qn.eye(3))
    f = f if is_ours else F.Smooth(f, f.gradient)
    with pytest.warns(qn.ConvergenceWarning, match="diverged"):
        result = qn.admm(f, F.PositiveSemidefinite(), x0=qn.zeros((3, 3)), **options)
    assert result.iterations <= 200


if __name__ == "__main__":
    ends = [outcome(seed) for seed in range(int(sys.argv[1]))]
    print("| true status | problems | true | no answer | false |\n|---|---|---|---|---|")
    for status in "solved", "infeasible", "diverged":
        own = Counter(end for _, truth, end in ends if truth == status)
        print(f"| {status} | {own.total()} | {own['true']} | {own['open']} | {own['false']} |")
    print(sum(truth is None for _, truth, _ in ends), "had no accurate reference")
