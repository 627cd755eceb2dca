"""Solve one part of a batch on the processor."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from quatnb._runtime.threads import serial_blas
from quatnb.problems.bpdn import inputs, plan
from quatnb.problems.bpdn.dictionary import Dense
from quatnb.problems.bpdn.matrix_free import OperatorDictionary
from quatnb.problems.bpdn.state import Signals, State
from quatnb.solvers.driver import Limits, run
from quatnb.solvers.result import Result

#: Up to so many entries of D, times the signals, BLAS uses one thread without being told.
_NEVER_THREADED = 2**10


class Options(NamedTuple):
    """What all signals of a call share, beside the dictionary and the limits."""

    pure: bool
    dtype: np.dtype[Any]
    is_admm: bool
    is_batch: bool
    rho: float | None
    relaxation: float
    #: The number of signals in the whole call.
    uses: int


def converted(signals: Signals) -> Signals:
    """Check and copy views of the caller's arrays, which is done only a part at a time."""
    y = inputs.checked_signals(signals.y, signals.seen)
    return signals._replace(y=y, beta=np.array(signals.beta, order="C"))


def solve(
    dictionary: Dense | OperatorDictionary, options: Options, limits: Limits, signals: Signals
) -> Result:
    is_small = dictionary.m * dictionary.n * len(signals.y) <= _NEVER_THREADED
    with contextlib.nullcontext() if is_small else serial_blas():
        shared = options.pure, options.dtype, limits, options.uses, options.is_batch
        state = State(dictionary, converted(signals), *shared)
        if options.is_admm:
            methods = plan.paper(state, options.rho, options.relaxation, signals.x is not None)
        else:
            methods = plan.automatic(state, options.relaxation)
        return run("bpdn", state, limits, methods)
