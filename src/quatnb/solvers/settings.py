"""The numbers that the general solvers' tests and plan rest on.

A recursion's own constants stand in its file, beside its reference.
"""

import numpy as np

# The tests. Each was chosen by its argument below, and is tried by the sweep in tests/solvers.

#: The share of a sum's terms that float64 loses in evaluating it.
ROUNDING = 4e-15
#: The share of its own terms below which a residual counts as zero: a fit is then exact.
EXACT_FIT = 1e-11
#: Multipliers prove a bound if each row of the dual equation holds to this share of its terms.
DUAL_FEASIBLE = 1e-12
#: Short of that, each row must hold to this share of `tol`. At the default `tol` that shows a
#: valley between two columns that differ by 1e-8.
STATIONARY = 1e-4
#: The factors on that share beside a curved cone: without a quadratic, and with.
CURVED = 1000.0, 10.0
#: A constraint's row may miss by this share of `tol` times ``|K||x|``, whatever its own data. So a
#: contradiction of 1 still shows in a row whose terms are 1e10.
CANCELLATION = 1e-5
#: Where offsets cancel, the terms are far larger than the data. The two shares above then allow no
#: more than this share of the data, or else `OFFSET_SHARE` of what they would.
OF_DATA, OFFSET_SHARE = 1e-7, 0.01
#: The factor on the allowances for rounding, once the methods can do no better.
LEEWAY = 1e3
#: Rounding may excuse a gap of up to this many times `tol`. Such an answer is not certified.
EXCUSED = 100.0
#: An entry of a cone or a ball may miss by this many times `tol` of its own size, if its row may.
IN_A_ROW = 100.0
#: Multipliers that are this many times the objective's slope mostly cancel each other.
CANCELLING = 10.0
#: A row with no data of its own is held to at least this share of the problem's smallest datum.
HOMOGENEOUS = 0.1
#: A proof that there is no solution covers this many times the size of its data.
FAR = 1e6
#: Each row of a ray must keep to its constraint within this share of its terms.
RAY = 1e-9
#: Leaving the sets as much as a ray does must pay only at this many times the objective's slope.
PRICE = 1e11
#: A proof is tried with the entries below each of these shares of its largest set to zero.
NOISE_LEVELS = 0.0, 1e-9, 1e-4
#: The rounds that may repair a proof, and the Krylov steps in one where there is no factorisation.
REPAIR_ROUNDS, REPAIR_STEPS = 12, 200
#: Iterative updates go first if a factorisation costs more than this many products.
FREE_PRODUCTS = 150
#: A dense factorisation costs one product for this many rows, and fewer products do not help.
ROWS_PER_STEP, FEWEST_PRODUCTS = 4, 25
#: A point with a larger norm has diverged.
RUNAWAY = 1e100

# The plan. Work is counted from sizes and never timed. Its unit is about a nanosecond of one core,
# and the figures are rough counts, which asv_benchmarks/comparisons/programs.py tries on each side.

#: The interpreter's work for one term in one iteration.
PYTHON_WORK = 2.5e4
#: The work for each number of an iterate, and for each multiply-add of a product with a vector.
ENTRY_WORK, PRODUCT_WORK = 10.0, 0.4
#: The work for each multiply-add of LAPACK's factorisations, and of Clarabel's.
DENSE_WORK, SPARSE_WORK = 0.06, 0.25
#: Clarabel's work for each row and each entry of the matrix, in one iteration.
ROW_WORK, NONZERO_WORK = 500.0, 100.0
#: The work for each entry of a sparse matrix in forming and ordering its Gram matrix.
ASSEMBLY_WORK = 250.0
#: The work of writing the cones, setting Clarabel up and testing its answer, however small it is.
CONIC_WORK = 4e6
#: The usual iterations of Newton's method and of the interior-point method.
NEWTON_STEPS, INTERIOR_STEPS = 40, 15
#: ADMM seldom finishes a sparse or a linear program first. This share of Clarabel's work counts.
PROGRAM_SHARE = 0.2
#: Up to this much work in Clarabel's factorisations, ADMM's own would cost about as much.
CHEAP_WORK = 2e9
#: A sparse factor that cannot take more multiply-adds than this is not looked into.
SMALL_FACTOR = 4e8
#: The envelope of a sparse factor overstates its work by about this factor.
ENVELOPE = 10.0
#: Fewer steps than this would not repay setting ADMM up.
FEWEST_STEPS = 30
#: The most entries, and the most work in one factorisation, that a sparse method is given.
MOST_NONZEROS, MOST_WORK = 8e6, 2e10
#: The most real unknowns of Newton's method, and the most entries of its matrices.
MOST_UNKNOWNS, MOST_ENTRIES = 2048, 2**24
#: Up to this many real unknowns, Hessians from differences cost less than first-order steps do.
FEW_UNKNOWNS = 224
#: Up to this many real columns, a plain dense factorisation costs less than using any structure.
FEW_COLUMNS = 128
#: Rows of equations, or of a matrix's diagonal, are uneven if they differ by more than this factor.
UNEVEN_ROWS = 1e3
#: A row of a fit that is this many times the usual size gets a multiplier of its own.
HEAVY_ROW = 1e6
#: The steps after which gradient descent gives way, on the host and on the GPU.
DESCENT_STEPS, GPU_STEPS = 400, 5000
#: With fewer entries than this, ADMM's exact update beats primal-dual steps on total variation. One
#: variation beside a fit needs only the first share of them, and beside the identity the second.
PICTURE_ENTRIES, PICTURE_SHARES = 1500, (0.08, 0.001)
#: The work of a fused primal-dual step for each number of x.
FUSED_WORK = 6.0
#: Those steps always get the first count. If Clarabel costs more than the second, they never give
#: way, and otherwise after at most a quarter of it.
FEWEST_PRIMAL_DUAL, MOST_PRIMAL_DUAL = 500, 40_000
#: The steps of a method that is tried after the surest has failed.
LAST_STEPS = 1500


def exact_fit(dtype: np.dtype[np.floating]) -> float:
    """Return `EXACT_FIT`, or for float32 data what its own rounding leaves."""
    return 3e-8 if dtype == np.float32 else EXACT_FIT
