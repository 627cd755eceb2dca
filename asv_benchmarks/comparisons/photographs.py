"""Denoising against the fastest BM3D, on one thread. The labels give each side's quality."""

import tempfile

import numpy as np
from threadpoolctl import threadpool_limits

from quatnb import imaging

from .. import peers, real_data
from .timing import in_own_process


def _psnr(image, clean):
    return -10 * np.log10(np.mean((image.clip(0, 1) - clean) ** 2))


def bm3dcpu(small):
    side = 64 if small else None
    paths = real_data.files("kodak", "*.png")[:: 12 if small else 3]
    photographs = [imaging.read(path)[:side, :side] / 255 for path in paths]
    for method, step in ("auto", 3), ("fast", 4):
        runs = []
        for clean in photographs:
            noisy = np.random.default_rng(0).normal(clean, 25 / 255)
            with tempfile.TemporaryDirectory() as folder:
                np.save(source := f"{folder}/noisy.npy", noisy)
                target = f"{folder}/out.npy"
                theirs = in_own_process("bm3dcpu", "bm3dcpu", source, 25, step, target)
                their_psnr = _psnr(np.load(target), clean)
            with threadpool_limits(1):
                our_psnr = _psnr(imaging.denoise(noisy, 25 / 255, method=method), clean)
                ours = peers.best_time(lambda: imaging.denoise(noisy, 25 / 255, method=method))
            runs.append((our_psnr, their_psnr, ours, theirs))
        our_psnr, their_psnr, *times = np.mean(runs, axis=0)
        label = f"denoise, {method}, {our_psnr:.2f} dB: bm3dcpu, step {step}"
        yield f"{label}, {their_psnr:.2f} dB", *times


ALL = {"bm3dcpu": bm3dcpu}
