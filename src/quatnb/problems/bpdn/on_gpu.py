"""Q-ADMM for basis pursuit denoising, with its state on the GPU. `admm` explains the iteration."""

import functools
from typing import Any

import numpy as np

from quatnb._cuda import runtime
from quatnb._cuda.arithmetic import column_totals, lanes
from quatnb._cuda.array import DeviceArray
from quatnb._cuda.products import multiply
from quatnb._cuda.vectors import partial_dots
from quatnb._runtime.devices import on_device, to_gpu, to_host
from quatnb._typing import Array, Shape
from quatnb.core.matmul import Factor
from quatnb.operators import WidelyLinear
from quatnb.operators._matrices import Matrix
from quatnb.problems.bpdn import certificate
from quatnb.problems.bpdn import gpu_kernels as kernels
from quatnb.problems.bpdn.admm import first_rho, metric_weights
from quatnb.problems.bpdn.factorisation import Factorisation
from quatnb.problems.bpdn.state import report
from quatnb.solvers.driver import Limits, run
from quatnb.solvers.penalty import BalanceSchedule
from quatnb.solvers.result import Iterate, Result, Status

#: The table's column for each of the certificate's figures.
_FIGURES = {
    certificate.OBJECTIVE: kernels.OBJECTIVE,
    certificate.GAP: kernels.GAP,
    certificate.VIOLATION: kernels.REAL_PART,
    certificate.DUAL_EXCESS: kernels.DUAL_EXCESS,
}


class GpuDictionary:
    """D on the GPU, in its own precision."""

    def __init__(self, components: Any) -> None:
        _, self.m, self.n = components.shape
        self.output_shape: Shape = (self.m,)
        self.input_shape: Shape = (self.n,)
        size = components.size * components.dtype.itemsize * (not on_device(components))
        runtime.require_memory(size + 8 * (16 * self.m**2) + self.signal_bytes, "the dictionary")
        resident: Any = to_gpu(components)
        self.components = resident.packed()
        self.norms = self._norms()

    @property
    def signal_bytes(self) -> int:
        """The workspace of one signal."""
        return 8 * (24 * self.n + 64 * self.m + 64)

    def _norms(self) -> Array:
        if not self.components.size:
            return np.zeros(self.n)
        data = self.components
        sums = DeviceArray.empty((lanes(4 * self.m, self.n), self.n))
        partial_dots.with_threads(sums.size, data.size, sums.size, data.flat, data.flat, sums.flat)
        return np.sqrt(to_host(column_totals(sums)))

    def chunk(self) -> int:
        """Return how many signals fit beside the dictionary."""
        spare = min(0.8 * runtime.free_bytes() - 8 * 32 * self.m**2, 2.0**60)
        return max(1, int(spare // self.signal_bytes))

    def correlate(self, theta: Any) -> Any:
        return multiply(self.components.swapaxes(1, 2)[None], theta, conjugated=(True, False))

    def synthesize(self, x: Any) -> Any:
        return multiply(self.components[None], x)

    def real_gram(self, weights: Array) -> Array:
        data, factors = self.components, DeviceArray.from_host(weights)
        options: Any = {"conjugated": (False, True), "weights": factors, "dtype": np.float64}
        return Matrix(
            Factor(to_host(multiply(data[None], data.swapaxes(1, 2), **options)))
        ).to_real()


class GpuSystem:
    """The factorisation, made on the host from the m×m Gram matrix, and applied on the GPU."""

    def __init__(self, dictionary: GpuDictionary, pure: bool, *, equilibrate: bool) -> None:
        self.dictionary, self.pure = dictionary, pure
        self.weights = metric_weights(dictionary.norms, equilibrate)

    @functools.cached_property
    def _factors(self) -> tuple[Any, ...]:
        host = Factorisation(self.dictionary, self.weights, self.pure)
        missing = (0, len(host.basis) - len(host.gram))
        basis = WidelyLinear.from_real(np.pad(host.basis, [(0, 0), missing]))._on_gpu()
        return basis, *(
            to_gpu(np.pad(v, missing, constant_values=1)) for v in (host.gram, host.penalised)
        )

    def dual_point(self, right_sides: Any, table: DeviceArray) -> Any:
        basis, gram, penalised = self._factors
        x = basis.apply_adjoint(right_sides)
        kernels.solve_diagonal(
            x.size, x.size, len(table), gram.flat, penalised.flat, table.flat, x.flat
        )
        return basis.apply(x)


def solver(
    dictionary: GpuDictionary,
    pure: bool,
    dtype: np.dtype[Any],
    limits: Limits,
    is_batch: bool,
    rho: float | None,
    relaxation: float,
) -> Any:
    """Return a function of the signals, their β and their start. Its calls share one system."""
    system = GpuSystem(dictionary, pure, equilibrate=rho is None)

    def solve(y: Array, beta: Array, start: Any) -> Result:
        with runtime.pooled():
            algorithm = GpuAdmm(system, y, beta, start, limits, dtype, rho, relaxation, is_batch)
            return run("bpdn", algorithm, limits)

    return solve


def _signal_last(block: Array) -> Any:
    return to_gpu(np.array(block.transpose(1, 2, 0), np.float64, order="C"))


class GpuAdmm:
    """One row of nine numbers crosses to the host in each iteration, whatever the batch."""

    def __init__(
        self,
        system: GpuSystem,
        y: Array,
        beta: Array,
        start: tuple[Array, Array | None] | None,
        limits: Limits,
        dtype: np.dtype[Any],
        rho: float | None,
        relaxation: float,
        is_batch: bool,
    ) -> None:
        dictionary, count = system.dictionary, len(y)
        self._system, self._tol, self._dtype, self._is_batch = system, limits.tol, dtype, is_batch
        self._relaxation, self._count = relaxation, 0
        self._schedule = BalanceSchedule() if rho is None else None
        target = y * np.array([not system.pure, 1, 1, 1])[:, None]
        table = np.zeros((count, kernels.COLUMNS))
        with np.errstate(all="ignore"):
            guess = rho or first_rho(y, beta, dictionary.norms, system.weights)
        table[:, kernels.RHO] = table[:, kernels.FIRST_RHO] = np.where(guess > 0, guess, 1).clip(
            max=1e300
        )
        table[:, kernels.ACTIVE] = 1
        self._table, self._beta, self._norms, self._weights = map(
            DeviceArray.from_host, (table, beta.T, dictionary.norms, system.weights)
        )
        self._y, self._target = _signal_last(y), _signal_last(target)
        self._x, self._dual = (DeviceArray.full((4, dictionary.n, count), 0) for _ in range(2))
        self._theta, self._fit, self._dual_fit = (
            DeviceArray.full(self._y.shape, 0) for _ in range(3)
        )
        self._pass(self._target, advance=False, relaxation=0.0)
        if start is not None and self.verdict() is None:
            active = to_host(self._table)[:, kernels.ACTIVE, None, None]
            self._x = _signal_last(start[0].astype(dtype) * (dictionary.norms > 0) * active)
            residual = self._target - dictionary.synthesize(self._x)
            theta = residual if start[1] is None else _signal_last(start[1])
            self._pass(theta, advance=False, relaxation=1.0)
            self._dual_fit = dictionary.synthesize(self._dual)

    def step(self) -> None:
        self._count += 1
        sides, parts = DeviceArray.empty(self._y.shape), (self._target, self._fit, self._dual_fit)
        arrays = (array.flat for array in (*parts, self._table, sides))
        kernels.right_sides(sides.size, sides.size, len(self._table), *arrays)
        theta = self._system.dual_point(sides, self._table)
        self._pass(theta, advance=True, relaxation=self._relaxation)

    def _pass(self, theta: Any, *, advance: bool, relaxation: float) -> None:
        """Update x and λ from θ, or only measure them, and fetch the batch's figures."""
        dictionary, table, pure = self._system.dictionary, self._table, int(self._system.pure)
        m, n, count = dictionary.m, dictionary.n, len(table)
        correlations = dictionary.correlate(theta)
        sums = DeviceArray.empty((lanes(n, count), kernels.ATOM_SUMS * count))
        kernels.shrink_and_ascend.with_threads(
            len(sums) * count,
            (
                n,
                count,
                len(sums),
                self._beta.shape[1],
                int(self._dtype == np.float32),
                int(advance),
            ),
            *(a.flat for a in (correlations, self._beta, self._norms, self._weights, table)),
            relaxation,
            *(a.flat for a in (self._x, self._dual, sums)),
        )
        atoms, fit = column_totals(sums, 2 * count), dictionary.synthesize(self._x)
        sums = DeviceArray.empty((lanes(4 * m, count), kernels.ROW_SUMS * count))
        kernels.follow_fit.with_threads(
            len(sums) * count,
            (m, count, len(sums), pure, int(advance)),
            *(a.flat for a in (self._y, theta, fit, table)),
            relaxation,
            *(a.flat for a in (self._theta, self._fit, self._dual_fit, sums)),
        )
        rows = column_totals(sums)
        balance = advance and self._schedule is not None and self._schedule.is_due(self._count)
        settings, rounding = (pure, int(advance), int(balance)), certificate.rounding(self._dtype)
        kernels.conclude(
            count, count, atoms.flat, rows.flat, settings, rounding, self._tol, table.flat
        )
        self._summary = to_host(column_totals(table, kernels.MAXIMA)).tolist()

    def verdict(self) -> Status | None:
        return None if self._summary[kernels.ACTIVE] else Status.SOLVED

    def record(self) -> dict[str, float]:
        names = "objective", "gap", "primal_residual", "dual_residual"
        return {name: self._summary[c] for name, c in zip(names, _FIGURES.values(), strict=True)}

    def iterate(self, *, final: bool) -> Iterate:
        table, figures = to_host(self._table).T, np.empty((len(_FIGURES), len(self._table)))
        figures[list(_FIGURES)] = table[list(_FIGURES.values())]
        x, theta = (to_host(block).transpose(2, 0, 1) for block in (self._x, self._theta))
        iterations, dictionary = table[kernels.ITERATIONS].astype(np.int64), self._system.dictionary
        return report(
            dictionary, x.astype(self._dtype), theta, figures, iterations, self._tol, self._is_batch
        )
