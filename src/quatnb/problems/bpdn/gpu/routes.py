"""Choose how a problem uses the GPU."""

from quatnb._cuda import runtime
from quatnb._runtime.devices import NoKernelError
from quatnb._runtime.threads import serial_blas
from quatnb.problems.bpdn.gpu.admm import BlockSplitting, GridSplitting, solve_by_admm
from quatnb.problems.bpdn.gpu.dictionary import GpuDictionary
from quatnb.problems.bpdn.gpu.growing_set import GrowingSet
from quatnb.problems.bpdn.methods import Options, converted
from quatnb.problems.bpdn.state import Signals
from quatnb.solvers.driver import Limits, run
from quatnb.solvers.result import Result

#: Up to this many numbers, what every block reads in an iteration stays in a GPU's shared cache.
_CACHED_NUMBERS = 2**21


def chunk(dictionary: GpuDictionary) -> int:
    """Return how many signals to take at a time, so that they fit beside the dictionary."""
    spare = min(0.8 * runtime.free_bytes() - 8 * 48 * dictionary.m**2, 2.0**60)
    return max(1, int(spare // (8 * (32 * dictionary.n + 128 * dictionary.m + 700))))


def solve(dictionary: GpuDictionary, options: Options, limits: Limits, signals: Signals) -> Result:
    signals, m, n = converted(signals), dictionary.m, dictionary.n
    if signals.bounds is not None:
        raise NoKernelError("max_residual")
    is_plain = signals.seen is None and signals.beta.all()
    if options.is_admm and not is_plain:
        raise NoKernelError("Q-ADMM with `observed` or with free atoms")
    fits_blocks = options.uses > 1 and 8 * m * n + 32 * m * m <= _CACHED_NUMBERS
    stays_small = options.uses == 1 or (not fits_blocks and options.uses * m <= n / 2)
    with runtime.pooled():
        if not options.is_admm and (stays_small or not is_plain):
            with serial_blas():
                return run("bpdn", GrowingSet(dictionary, options, limits, signals), limits)
        kind = BlockSplitting if fits_blocks else GridSplitting
        return solve_by_admm(kind(dictionary, options, limits, signals), options, limits)
