"""Denoise with vapoursynth-bm3dcpu on one thread, in an environment that holds nothing else.

python -m asv_benchmarks.bm3dcpu NOISY.npy SIGMA STEP OUT.npy    # prints the best seconds
"""

import sys

import numpy as np

from .peers import best_time

_OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
#: Its σ is not a pixel's standard deviation. This factor gives it the best PSNR.
_FACTOR = 1.45


def denoise(noisy, sigma, step):
    import vapoursynth as vs

    vs.core.num_threads, planes = 1, np.tensordot(_OPPONENT, noisy, (1, 2))

    def fill(n, f):
        frame = f.copy()
        for channel, plane in enumerate(planes):
            np.asarray(frame[channel])[...] = plane
        return frame

    height, width, _ = noisy.shape
    blank = vs.core.std.BlankClip(width=width, height=height, format=vs.YUV444PS, length=1)
    clip, estimate = blank.std.ModifyFrame(blank, fill), None
    for _ in range(2):
        estimate = vs.core.bm3dcpu.BM3D(
            clip,
            estimate,
            sigma=[_FACTOR * sigma] * 3,
            chroma=True,
            block_step=step,
            bm_range=48 // step,
        )
    frame = estimate.get_frame(0)
    return np.dstack([np.asarray(frame[channel]) for channel in range(3)]) @ _OPPONENT


if __name__ == "__main__":
    image, level, count = np.load(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3])
    np.save(sys.argv[4], denoise(image, level, count))
    print(best_time(lambda: denoise(image, level, count)))
