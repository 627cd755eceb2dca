"""What each method is expected to cost on a problem, counted from its sizes."""

import math

from quatnb._kernels.vectors import probe
from quatnb._runtime import memory
from quatnb.operators._protocol import dense
from quatnb.solvers import settings
from quatnb.solvers.conic import program as conic
from quatnb.solvers.problem import Composite
from quatnb.solvers.sparse import factor_work

#: A map with no more rows or columns than this says nothing of a problem's sparsity.
_THIN = 8


def _interior(rows: float, entries: float, products: float) -> float:
    factor = settings.SPARSE_WORK * products
    each = settings.ROW_WORK * rows + settings.NONZERO_WORK * entries + factor
    total = settings.CONIC_WORK + settings.INTERIOR_STEPS * each
    return total if factor <= settings.MOST_WORK else math.inf


def _has_flat_pieces(problem: Composite) -> bool:
    """Guess whether the blocks are polyhedral, as sums and bounds of real numbers' moduli are."""
    is_real = 4 * problem.unknowns <= problem.size
    return all(
        part.term.form(part.shape(problem.shape)).bounds is not None
        or (is_real and not (part.term.oracle or part.term.is_cone))
        for part in problem.blocks
    )


def _semidefinite_sides(problem: Composite) -> list[int]:
    """Return those of the real matrices that the terms say Clarabel would get."""
    sides = []
    for part in problem.blocks:
        if side := part.term.semidefinite_side(shape := part.shape(problem.shape)):
            image = part.argument(problem.on_free(probe(problem.shape)))
            embedding = 4 if image[2:].any() else 2 if image[1].any() else 1
            sides += [embedding * side] * math.prod(shape[:-2])
    return sides


class Work:
    """A method that cannot take the problem costs infinitely much.

    Attributes
    ----------
    step, newton_step : float
        One first-order step, and one of Newton's.
    newton, interior : float
        A whole solve by Newton's method, and by Clarabel.
    """

    def __init__(self, problem: Composite) -> None:
        self._size = size = problem.size
        parts = problem.quadratics + problem.blocks + problem.smooth
        heights = [4 * math.prod(part.shape(problem.shape)) for part in parts]
        pairs = zip(parts, heights, strict=True)
        maps = [
            (p.K, p.K.nonzeros * height / max(4 * p.K.shape[0], 1)) for p, height in pairs if p.K
        ]
        rows, entries = sum(heights), sum(count for _, count in maps)
        in_dense = sum(count for K, count in maps if K.is_dense and not K.is_sparse)
        has_fit = bool(problem.quadratics)
        needs_factor = any(
            K.gram is None and (min(K.shape) > _THIN or not has_fit) for K, _ in maps
        )
        self._is_sparse = needs_factor and in_dense < entries / 2

        sets = [part.K for part in problem.blocks if part.term.is_set and part.K]
        self._is_program = problem.linear is not None or not all(K.picks for K in sets)
        self._is_linear = not (has_fit or problem.smooth) and _has_flat_pieces(problem)

        python = settings.PYTHON_WORK * (1 + len(parts))
        self.step = python + settings.ENTRY_WORK * (size + rows)
        self.step += settings.PRODUCT_WORK * (entries if entries < math.inf else 100 * rows)

        hessian = settings.ENTRY_WORK * rows + settings.DENSE_WORK * size * (rows + size / 3)
        self.newton_step, self.newton = 6 * python + size * hessian, math.inf
        fits = 0 < size <= min(settings.MOST_UNKNOWNS, 4 * dense.LARGEST_FACTORISED)
        fits &= size * rows <= min(settings.MOST_ENTRIES, memory.capacity() / 100)
        if fits and all(K.entry_count < math.inf for K, _ in maps):
            self.newton = settings.NEWTON_STEPS * self.newton_step

        self._step, self._newton = self.step, self.newton
        free, self.interior = problem.unknowns / max(size, 1), math.inf
        self._in_sparse = self._in_cones = 0.0
        if size and conic.accepts(problem) and free * (entries + rows) <= settings.MOST_NONZEROS:
            products = free**2 * in_dense * min(problem.unknowns, in_dense / size)
            self._count(free * rows, free**2 * entries, products, _semidefinite_sides(problem))

    def learn(self, program: conic.Program) -> None:
        """Count again, now that the cones and the matrix's pattern are known."""
        enough = settings.CHEAP_WORK if self._is_sparse else settings.CONIC_WORK
        products = factor_work(program.A, enough / settings.INTERIOR_STEPS)
        sides = [math.isqrt(2 * rows) for kind, rows in program.cones if kind == "semidefinite"]
        self._count(len(program.b), program.A.nnz, products, sides)

    def _count(self, rows: float, entries: float, products: float, sides: list[int]) -> None:
        # A semidefinite cone is a full block of Clarabel's matrix, to be filled and factorised.
        triangles = [side * (side + 1) / 2 for side in sides]
        in_cones = sum(own**3 / 10 + 60 * own**2 for own in triangles)
        each = settings.INTERIOR_STEPS * settings.SPARSE_WORK
        self._in_sparse, self._in_cones = each * products, each * in_cones
        self.interior = _interior(rows, entries, products + in_cones)
        eigenvalues = 2 * settings.PYTHON_WORK * bool(sides) + 3 * sum(own**3 for own in sides)
        self.step = self._step + eigenvalues
        # Newton's method takes the derivative of a projection on such a cone by differences.
        self.newton = self._newton + settings.NEWTON_STEPS * self._size * eigenvalues

    def first_order_steps(self, is_warm: bool) -> float:
        """Return how many cost as much as the cheaper of the surer methods.

        ADMM seldom finishes a linear program first, nor a sparse one with a linear cost or mixing
        constraints. There it needs a sparse factor too, so only a costly one counts against
        Clarabel. But Clarabel takes no warm start.
        """
        interior = self.interior
        if (self._is_sparse or self._is_linear) and interior < math.inf and not is_warm:
            if self._is_sparse and self._is_program:
                interior = max(self._in_sparse - settings.CHEAP_WORK, 0)
            interior = settings.PROGRAM_SHARE * interior + self._in_cones
        return min(self.newton, interior) / self.step
