"""The ways to minimise ``h(x) + ρ/2 ‖M x − v‖²``, which is either half of an iteration."""

import abc
import copy
import math
from collections.abc import Callable

import numpy as np

from quatnb._kernels.vectors import against, dot, fresh, norm
from quatnb._runtime.devices import on_device
from quatnb._typing import Array, QArrayLike
from quatnb.core.qarray import QArray
from quatnb.functions import Smooth, SquaredError, TotalVariation
from quatnb.functions._quasi_newton import QuasiNewton
from quatnb.functions._total_variation import VariationProx
from quatnb.operators import _dense
from quatnb.operators._door import Map
from quatnb.operators._elementary import call_on_components
from quatnb.operators._krylov import conjugate_gradients
from quatnb.solvers.proximal_gradient import ProximalGradient
from quatnb.solvers.terms import Term

Solver = Callable[[QArray, float], QArrayLike]
_INNER_STEPS = 200


class Update(abc.ABC):
    """Keeps `x` and its `image` M x, and says how inexact they are.

    `error` is the norm of a subgradient of the subproblem, in the units of v. `slack` is a
    shortfall in the value of h instead, for methods that bound that.
    """

    #: Whether the update is the term's own prox, in closed form.
    is_prox = False

    def __init__(self, term: Term, M: Map, x: Array) -> None:
        self.term, self.M, self.x, self.image = term, M, x, M.apply(x)
        self.gain = math.sqrt(M.typical_gain) or 1.0
        self.error = self.slack = 0.0

    def trial(self) -> "Update":
        """Return a copy whose solves leave this one as it is."""
        return copy.copy(self)

    def solve(self, v: Array, rho: float, allowed: float) -> None:
        """Move `x` to the minimiser, or to within an `error` of `allowed`."""
        self.x = self._minimiser(v, rho, allowed)
        self.image = self.M.apply(self.x)

    @abc.abstractmethod
    def _minimiser(self, v: Array, rho: float, allowed: float) -> Array: ...


def choose(term: Term, M: Map, x: Array, solver: Solver | None, name: str) -> Update:
    """Return the most exact update that suits the term and its operator."""
    if solver is not None:
        return _Given(term, M, x, solver, name)
    own = term.own
    is_quadratic = isinstance(own, SquaredError)
    if M.is_isotropic:
        if isinstance(own, TotalVariation):
            return _Variation(term, M, x)
        iterative = isinstance(own, Smooth) or (is_quadratic and not own._has_direct_prox())
        if term.prox is not None and not iterative:
            return _Prox(term, M, x)
    if is_quadratic or term.is_zero:
        return _Quadratic(term, M, x, None if on_device(x) else M.gram_diagonal)
    return _Iterative(term, M, x)


class _Given(Update):
    def __init__(self, term: Term, M: Map, x: Array, solver: Solver, name: str) -> None:
        if not callable(solver):
            raise TypeError(f"{name} must be callable")
        super().__init__(term, M, x)
        self._solver, self._name = solver, name

    def _minimiser(self, v: Array, rho: float, allowed: float) -> Array:
        x = call_on_components(lambda q: self._solver(q, rho), self._name, v, self.x.shape[1:])
        return fresh(x)


class _Prox(Update):
    """For MᵀM a multiple of the identity."""

    is_prox = True

    def _minimiser(self, v: Array, rho: float, allowed: float) -> Array:
        assert self.term.prox is not None
        return self.term.prox(self.M.apply_adjoint(v) / self.gain**2, 1 / (rho * self.gain**2))


class _Variation(Update):
    def __init__(self, term: Term, M: Map, x: Array) -> None:
        super().__init__(term, M, x)
        self._prox = VariationProx(x.shape[1:])

    def trial(self) -> Update:
        return _Variation(self.term, self.M, self.x)

    def _minimiser(self, v: Array, rho: float, allowed: float) -> Array:
        energy = self.gain**2
        center, radius = self.M.apply_adjoint(v) / energy, self.term.own._weight / (rho * energy)
        tol = 0.1 * allowed / (norm(v) or 1)
        x, gap, _ = self._prox.solve(center, radius, tol, _INNER_STEPS)
        self.slack = max(gap, 0) * rho * energy
        return x


class _Quadratic(Update):
    """Solves ``(PᵀP + ρMᵀM) x = Pᵀy + ρMᵀv``, where P and y may be absent."""

    def __init__(self, term: Term, M: Map, x: Array, diagonal: Array | None) -> None:
        super().__init__(term, M, x)
        own = term.own
        self._P: Map | None = own and own._operator
        self._pull = own._pull if own else np.zeros_like(x)
        self._diagonals, self._rho = None, math.nan
        if diagonal is not None and (own is None or own._diagonal is not None):
            self._diagonals = own._diagonal if own else 0.0, against(diagonal, x)
        operators = [M] if self._P is None else [M, self._P]
        self._forms = []
        if (
            self._diagonals is None
            and not on_device(x)
            and all(
                A.input_shape == M.input_shape
                and A.shape[1] <= _dense.LARGEST_FACTORISED
                and _dense.suits_factorisation(A)
                for A in operators
            )
        ):
            real = not all(A.is_strictly_linear for A in operators)
            self._forms = [_dense.DenseForm(A, real=real) for A in operators]
            self._grams = [form.gram() for form in self._forms]

    def _normal(self, x: Array, rho: float) -> Array:
        image = rho * self.M.apply_adjoint(self.M.apply(x))
        return image if self._P is None else image + self._P.apply_adjoint(self._P.apply(x))

    def _minimiser(self, v: Array, rho: float, allowed: float) -> Array:
        right_side, x = self._pull + rho * self.M.apply_adjoint(v), self.x.copy()
        if self._diagonals is not None:
            diagonal = self._diagonals[0] + rho * self._diagonals[1]
            return np.divide(right_side, diagonal, out=x, where=diagonal > 0)
        residual, unit = right_side - self._normal(x, rho), rho * self.gain
        if self._forms:
            x += self._correction(residual, rho)
            residual = right_side - self._normal(x, rho)
        else:
            conjugate_gradients(
                lambda d: self._normal(d[..., 0], rho)[..., None],
                x[..., None],
                residual[..., None],
                max(min(allowed * unit, 0.5 * norm(residual)), 1e-15 * norm(right_side)),
                _INNER_STEPS,
            )
        self.error = norm(residual) / unit
        return x

    def _correction(self, residual: Array, rho: float) -> Array:
        if rho != self._rho:
            gram = rho * self._grams[0] + sum(self._grams[1:])
            # The two operators may share a null space. This damping only slows the change of x.
            diagonal = gram.diagonal().real
            gram += np.diag(1e-11 * diagonal + 1e-20 * (diagonal.max() or 1))
            self._system, self._rho = _dense.ShiftedGram(gram), rho
        form = self._forms[0]
        step = self._system.solve(form.pack(residual, len(self._system.gram)), 0.0)
        return form.unpack(step, residual.shape)


class _Iterative(Update):
    """L-BFGS for a smooth term, and otherwise linearised steps through its prox."""

    def _minimiser(self, v: Array, rho: float, allowed: float) -> Array:
        M, smooth = self.M, self.term.oracle

        def oracle(x: Array) -> tuple[float, Array]:
            miss = M.apply(x) - v
            value, gradient = smooth(x) if smooth else (0.0, 0.0)
            return value + rho / 2 * dot(miss, miss), gradient + rho * M.apply_adjoint(miss)

        unit = rho * self.gain
        descent = (
            QuasiNewton(oracle, self.x)
            if smooth
            else ProximalGradient(oracle, self.term.prox, self.x, size=1 / (unit * self.gain))
        )
        for _ in range(_INNER_STEPS):
            before = descent.x
            descent.step()
            assert descent.residual is not None
            self.error = norm(descent.residual) / unit
            if not self.error > allowed or norm(descent.x - before) <= 1e-15 * norm(before):
                break
        return descent.x
