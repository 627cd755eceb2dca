"""The solvers, against the releases on one thread.

Large problems are compared with the latest release, and those of 2 to 20 unknowns with the first,
which was the faster on them. It had no low-rank calls.
"""

import itertools

from .. import convex_models, models
from .. import direct_calls as calls
from . import release
from .timing import median_row

FIRST = "842eee2"
#: A small problem's time is the mean over these instances.
SEEDS = range(6)


def _large(small, cases):
    with release.timer(small) as theirs:
        for label, make, *arguments in itertools.islice(cases, 1 if small else None):
            yield release.row(f"{label}: the release", theirs, calls.solve, make, tuple(arguments))


def _bpdn():
    for name, pure in itertools.product(["paper", "patch", "wide", "large"], [True, False]):
        yield f"`bpdn(pure={pure})`, {name}", calls.gaussian, name, pure


def _least_squares():
    for m, n, region, method, signals in [
        (400, 200, "no set", "auto", 1),
        (400, 200, "the Lorentz cone", "auto", 1),
        (400, 200, "non-negative", "explicit", 1),
        (400, 200, "non-negative", "cg", 1),
        (400, 200, "the Lorentz cone", "gradient", 1),
        (100, 200, "a ball", "auto", 1),
        (60, 30, "the Lorentz cone", "auto", 200),
        (2200, 1100, "no set", "auto", 1),
        (2200, 1100, "non-negative", "auto", 1),
    ]:
        label = f"`least_squares`, {m}×{n}, {region}" + f", {signals} signals" * (signals > 1)
        label += f', `method="{method}"`' * (method != "auto")
        yield label, calls.dense_fit, m, n, region, method, signals
    for region in "no set", "the Lorentz cone":
        yield f"`least_squares`, 10⁵ samples, {region}", calls.smoothing, 10**5, region
    for mode, region in itertools.product(["circular", "same"], ["no set", "non-negative"]):
        label = f"`least_squares`, a 128×128 {mode} blur, {region}"
        yield label, calls.ridge_deblurring, 128, mode, region


def _variation():
    for side, task, dtype, tol in [
        (64, "denoising", "float64", 1e-6),
        (512, "denoising", "float32", 1e-4),
        (256, "inpainting", "float32", 1e-3),
        (512, "circular deblurring", "float32", 1e-3),
        (128, "circular deblurring", "float64", 1e-4),
        (256, "same deblurring", "float32", 1e-3),
    ]:
        label = f"total variation, {task}, {side}×{side}, {dtype}, `tol={tol:g}`"
        yield label, calls.variation, side, task, dtype, tol


def _low_rank():
    sizes = (4, "planted"), (24, "a photograph"), (128, "a photograph"), (200, "planted")
    for (side, kind), call in itertools.product(sizes, ["robust_pca", "complete_matrix"]):
        yield f"`{call}`, {kind}, {side}×{side}", calls.low_rank, side, call, kind


def _few_unknowns(n):
    for pure in True, False:
        yield f"`bpdn(pure={pure})`", calls.sparse_code, max(1, n // 2), n, pure
    for region in calls.SETS:
        yield f"`least_squares`, {region}", calls.dense_fit, 2 * n, n, region, "auto", 1
    yield "total variation", calls.signal_variation, n


def released_bpdn(small):
    return _large(small, _bpdn())


def released_least_squares(small):
    return _large(small, _least_squares())


def released_variation(small):
    return _large(small, _variation())


def released_low_rank(small):
    return _large(small, _low_rank())


def released_models(small):
    with release.timer(small) as theirs:
        rows = [
            release.row(name, theirs, calls.solve, models.solver, (name, 12 if small else 200))
            for name in models.NAMES[: 1 if small else None]
        ]
        yield median_row("the median of the twelve models: the release", rows)
        label = "a step of a control loop: the release"
        yield release.row(label, theirs, convex_models.control_loop, 20, each=20)


def few_unknowns(small):
    with release.timer(small, FIRST) as theirs:
        for n in [2] if small else [2, 6, 20]:
            for label, make, *arguments in _few_unknowns(n):
                each = [(*arguments, seed) for seed in SEEDS]
                label = f"{label}, {n} unknowns: the first release"
                yield release.row(label, theirs, calls.solve, make, *each, each=len(each))


ALL = {
    f.__name__: f
    for f in (
        released_bpdn,
        released_least_squares,
        released_variation,
        released_low_rank,
        released_models,
        few_unknowns,
    )
}
