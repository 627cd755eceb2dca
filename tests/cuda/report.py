"""Compile every CUDA kernel to a cubin, with no GPU, and print what each one uses.

python -m tests.cuda.report

With numba-cuda-mlir 0.6.1, its own imports and no GPU, 54 of the 61 builds in float32 and float64
compile. These things stand in the way:

- It has no simulator. Even to compile, it asks the driver for a GPU.
- The two matrix products fail: it compiles the Python body of `like`, and cannot lower `type(x)`.
- Three kernels of `bpdn` fail with a TypeError in its lowering.
- Eight float32 kernels gain float64 instructions, and four kernels use local memory.
"""

import json
import re
import sys
from unittest import mock

import numpy as np
from cuda.bindings import nvjitlink
from numba.cuda import types

from quatnb._cuda import elementwise, products, runtime, vectors
from quatnb._kernels import algebra, projections
from quatnb.problems.bpdn.gpu import block_kernel, grid_kernels, growing_set

TARGETS = (8, 0), (9, 0)
ELEMENTWISE = {
    ((4,), 4): "negative conjugate inverse non_negative lorentz_cone",
    ((4,), 1): "modulus",
    ((4, 4), 4): "add subtract hamilton divide flip_signs rotate at_least at_most",
    ((4, 1), 4): "scale divide_by_real soft_threshold",
}


def signatures(data, real):
    """Yield kernels with their arguments' types. Matrices hold `data`, and all else `real`."""
    n, a, matrix = types.int64, real[::1], data[::1]

    def ints(count):
        return types.UniTuple(n, count)

    operands = matrix, ints(6), a, ints(6), n, n
    yield products.matrix_vector, (ints(4), *operands, a)
    yield products.tiled_product(np.dtype(real.name).type), (ints(5), *operands, a, a)
    yield vectors.copy, (n, ints(6), matrix, ints(7), a, ints(7))
    yield vectors.partial_dots, (n, n, matrix, matrix, a)
    if real == types.float64:
        yield block_kernel.iterate, (ints(9), types.UniTuple(real, 3), matrix, matrix, *[a] * 14)
        yield growing_set.take, (ints(3), n[::1], matrix, a, matrix)
    if data != real:
        return
    yield vectors.fill, (n, real, a)
    yield vectors.combine, (n, real, a, real, a, real, a)
    yield vectors.scale_columns, (n, n, a, a, a)
    yield vectors.pick_columns, (n, n, n[::1], n, a, a, types.boolean)
    yield vectors.fold, (n, n, n, n, a, a)
    for (widths, result), names in ELEMENTWISE.items():
        for name in names.split():
            scalar = getattr(algebra, name, None) or getattr(projections, name)
            yield elementwise.kernel_for(scalar, widths, result), (n, *(a, n) * len(widths), a)
    if real == types.float64:
        yield grid_kernels.rebalance, (n, a)
        yield grid_kernels.solve_diagonal, (n, n, a, a, a)
        yield grid_kernels.right_sides, (n, n, *[a] * 5)
        yield grid_kernels.shrink_and_ascend, (ints(6), real, *[a] * 8)
        yield grid_kernels.follow_fit, (ints(5), real, *[a] * 8)
        yield grid_kernels.conclude, (ints(4), real, real, *[a] * 4)
        yield growing_set.pick, (ints(4), *[a] * 4)


def assemble(ptx, target):
    options = [f"-arch={target}", "-verbose", "-no-cache"]
    linker = nvjitlink.create(len(options), options)
    nvjitlink.add_data(linker, nvjitlink.InputType.PTX, ptx.encode(), len(ptx.encode()), "kernel")
    nvjitlink.complete(linker)
    log = bytearray(nvjitlink.get_info_log_size(linker))
    nvjitlink.get_info_log(linker, log)
    size = nvjitlink.get_linked_cubin_size(linker)
    nvjitlink.destroy(linker)

    def figure(pattern):
        return max(map(int, re.findall(pattern, log.decode())))

    return {
        "cubin": size,
        "registers": figure(r"[Uu]sed (\d+) registers"),
        "shared": figure(r"(\d+) bytes smem"),
        "local": figure(r"(\d+) (?:stack|bytes (?:lmem|spill|stack))"),
    }


def builds():
    single, double = types.float32, types.float64
    for data, real in (single, single), (double, double), (single, double):
        for kernel, arguments in signatures(data, real):
            # PTX is forward compatible, so that of the older target serves both.
            options = {"cc": TARGETS[0], "abi": "numba", "device": False}
            ptx, _ = runtime.cuda.compile_ptx(kernel.function, arguments, **options)
            for target in (f"sm_{major}{minor}" for major, minor in TARGETS):
                yield {
                    "kernel": kernel.name,
                    "types": real.name if data == real else "mixed",
                    "target": target,
                    "uses_float64": bool(re.search(r"\w\.f64", ptx)),
                    **assemble(ptx, target),
                }


if __name__ == "__main__":
    # Numba asks the driver which GPU to compile device functions for, and there may be none.
    with mock.patch("numba.cuda.dispatcher.get_current_device") as device:
        device().compute_capability = TARGETS[0]
        found = list(builds())
    if missed := runtime.KERNELS.keys() - {build["kernel"] for build in found}:
        sys.exit(f"no signature for {missed}")
    if "--json" in sys.argv:
        print(json.dumps(found))
    else:
        for build in found:
            print(
                "{kernel:22} {types:8} {target} {registers:4} registers {shared:6} B shared".format(
                    **build
                )
            )
