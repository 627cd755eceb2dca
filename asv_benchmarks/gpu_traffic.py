"""Count what a solve asks of the GPU, in Numba's simulator, and print it as JSON.

NUMBA_ENABLE_CUDASIM=1 python -m asv_benchmarks.gpu_traffic {paper,patch,wide,large,batch,admm}
"""

import contextlib
import json
import sys
from collections import Counter
from unittest import mock

import numpy as np

import quatnb as qn

from . import instances

CASES = [*instances.GAUSSIAN, "batch", "admm"]


def _products(sizes, A, a, x, b, inner, outer, out):
    """Do `matrix_vector`'s work in NumPy. The simulator takes minutes for a large matrix."""
    _, rows, length, _ = sizes

    def operand(data, layout, shape):
        flat = data.copy_to_host()[layout[4] :]
        strides = [step * flat.itemsize for step in layout[1:4]]
        q = qn.QArray(np.lib.stride_tricks.as_strided(flat, (4, *shape), strides))
        return q.conj() if layout[5] else q

    sums = np.zeros(out.size)
    sums[: 4 * rows] = (
        operand(A, a, (rows, length)) @ operand(x, b, (length, 1))
    ).components.ravel()
    out.copy_to_device(sums.astype(out.dtype))


@contextlib.contextmanager
def counted():
    """Yield counts of launches, transfers and bytes. The simulator runs at most two threads."""
    from quatnb._cuda import runtime

    counts, launch, upload, download = (
        Counter(),
        runtime.Kernel.launch,
        runtime.upload,
        runtime.download,
    )

    def launching(kernel, blocks, threads, *arguments):
        counts["launches"] += 1
        counts[f"blocks of {kernel.name}"] = max(blocks, counts[f"blocks of {kernel.name}"])
        if not runtime.IS_SIMULATED or kernel.name.startswith("matrix_matrix"):
            return launch(kernel, blocks, threads, *arguments)
        if kernel.name == "matrix_vector" and arguments[0][0] == 1 and arguments[1].size > 2**14:
            return _products(*arguments)
        return launch(kernel, min(blocks, 2), 1, *arguments)

    def uploading(host, buffer):
        counts.update(uploads=1, bytes_up=host.nbytes)
        return upload(host, buffer)

    def downloading(buffer, size):
        counts.update(downloads=1, bytes_down=size * buffer.dtype.itemsize)
        return download(buffer, size)

    with (
        mock.patch.object(runtime.Kernel, "launch", launching),
        mock.patch.multiple(runtime, upload=uploading, download=downloading),
    ):
        yield counts


def traffic(case):
    D, y, beta = (
        instances.named(case) if case in instances.GAUSSIAN else instances.gaussian(3, 8, 2, 0.3)
    )
    y = y[..., None] * np.linspace(1, 2, 6) if case == "batch" else y
    with counted() as counts:
        method = "admm" if case == "admm" else "auto"
        result = qn.bpdn(qn.QArray(D), qn.QArray(y), beta, method=method, device="cuda")
    assert result.converged
    return counts | Counter(iterations=int(np.max(result.iterations)), bytes_of_D=D.nbytes)


if __name__ == "__main__":
    print(json.dumps(traffic(sys.argv[1])))
