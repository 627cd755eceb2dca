"""Damage each photograph in a folder, restore it with every method and its peer, and compare.

python examples/imaging_experiment.py FOLDER    # writes table.md and panels to imaging-experiment/

--camera names a folder of noisy shots X_real.* beside clean ones X_mean.*, and --shake a folder of
blur kernels as .npy files. CBM3D takes part if the bm3d package is installed.
"""

import argparse
import importlib.util
import io
import re
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image as Pillow
from scipy import ndimage
from skimage import metrics, restoration

from quatnb import imaging

Image = np.ndarray
Methods = dict[str, Callable[[], Image]]


def wiener(image: Image, kernel: Image, balance: float) -> Image:
    """Mirror the borders first, or the peer would lose by their ringing alone."""
    padded = np.pad(image, [(32, 32), (32, 32), (0, 0)], "symmetric").transpose(2, 0, 1)
    return np.dstack([restoration.wiener(c, kernel, balance) for c in padded])[32:-32, 32:-32]


def through_jpeg(image: Image) -> Image:
    file = io.BytesIO()
    Pillow.fromarray(np.uint8(np.rint(255 * image.clip(0, 1)))).save(file, "JPEG", quality=80)
    return np.asarray(Pillow.open(file)) / 255


def tasks(scene: Image, clean: Image, shake: Image | None) -> Iterator[tuple[str, Image, Methods]]:
    """`clean` is `scene` without its rim, so that blur comes in from outside, as in a camera."""
    rng = np.random.default_rng(0)
    for sigma in 15, 25, 50:
        noisy = rng.normal(clean, sigma / 255)
        denoise = partial(imaging.denoise, noisy, sigma / 255)
        methods = {name: partial(denoise, method=name) for name in ("auto", "fast", "omp", "bpdn")}
        methods["blind"] = partial(imaging.denoise, noisy)
        if importlib.util.find_spec("bm3d"):
            methods["CBM3D"] = partial(importlib.import_module("bm3d").bm3d_rgb, noisy, sigma / 255)
        yield f"noise {sigma}", noisy, methods

    for name, noisy, sigma in (
        ("noise 15, then JPEG", through_jpeg(rng.normal(clean, 15 / 255)), 15),
        ("noise 40, 20, 30", rng.normal(clean, np.array([40, 20, 30]) / 255), 31.1),
    ):
        denoise = partial(imaging.denoise, noisy)
        yield name, noisy, {"blind": denoise, f"sigma={sigma}": partial(denoise, sigma / 255)}
    yield "none", clean, {"blind": partial(imaging.denoise, clean)}

    for percent in 50, 80:
        mask = rng.random(clean.shape[:2]) < percent / 100
        holed = clean * ~mask[..., None]
        peer = partial(restoration.inpaint_biharmonic, holed, mask, channel_axis=2)
        methods = {"inpaint": partial(imaging.inpaint, holed, mask), "biharmonic": peer}
        yield f"missing {percent}", holed, methods

    bell = ndimage.gaussian_filter(np.pad([[1.0]], 6), 1.6)
    blurs = [("Gaussian", bell, 2 / 255), ("motion", np.eye(11) / 11, 2 / 255)]
    for name, kernel, sigma in blurs + [("shake", shake, 0.03)] * (shake is not None):
        blurred = rng.normal(inner(ndimage.convolve(scene, kernel[..., None])), sigma)
        peers = [partial(wiener, blurred, kernel, b) for b in np.geomspace(1e-4, 0.3, 15)]
        peer = min(peers, key=lambda run: np.sum((run().clip(0, 1) - clean) ** 2))
        methods = {"deblur": partial(imaging.deblur, blurred, kernel), "Wiener": peer}
        yield f"blur {name}", blurred, methods


def inner(scene: Image) -> Image:
    return scene[6:-6, 6:-6]


def draw(panels: dict[str, Image], path: Path) -> None:
    figure, axes = plt.subplots(
        1, len(panels), figsize=(3 * len(panels), 3.3), layout="constrained"
    )
    for ax, (title, image) in zip(axes, panels.items(), strict=True):
        top, left = (max(0, side // 2 - 128) for side in image.shape[:2])
        ax.imshow(image[top : top + 256, left : left + 256].clip(0, 1))
        ax.set_title(title)
        ax.axis("off")
    figure.savefig(path, dpi=90)
    plt.close(figure)


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("folder", type=Path)
parser.add_argument("--output", type=Path, default=Path("imaging-experiment"))
parser.add_argument("--skip", nargs="+", default=[], metavar="METHOD", help="methods to leave out")
parser.add_argument(
    "--only", default="", metavar="PATTERN", help="of the lines 'file, damage, method'"
)
parser.add_argument("--camera", type=Path, metavar="FOLDER")
parser.add_argument("--shake", type=Path, metavar="FOLDER")
options = parser.parse_args()
options.output.mkdir(exist_ok=True)
scores = defaultdict(list)


def load(path: Path) -> Image:
    pixels = np.atleast_3d(imaging.read(path))
    colours = pixels[..., [0, 1, 2] if pixels.shape[2] > 2 else [0, 0, 0]]
    return colours / (1 if colours.dtype.kind == "f" else np.iinfo(colours.dtype).max)


def score(path: Path, clean: Image, task: str, damaged: Image, methods: Methods) -> None:
    panels = {"clean": clean, task: damaged}
    for method, run in methods.items():
        if method in options.skip or not re.search(options.only, f"{path.name}, {task}, {method}"):
            continue
        start = time.perf_counter()
        restored = run().clip(0, 1)
        seconds = time.perf_counter() - start
        psnr = metrics.peak_signal_noise_ratio(clean, restored, data_range=1)
        ssim = metrics.structural_similarity(clean, restored, data_range=1, channel_axis=2)
        scores[task, method].append((psnr, ssim, seconds))
        panels[f"{method}, {psnr:.2f} dB"] = restored
        print(f"{path.name}, {task}, {method}: {psnr:.2f} dB in {seconds:.1f} s", flush=True)
    if len(panels) > 2:
        draw(panels, options.output / f"{path.stem} {task}.png")


shakes = [np.load(path) for path in sorted(options.shake.glob("*.npy"))] if options.shake else []
suffixes = ".png", ".jpg", ".jpeg", ".tif", ".tiff", ".webp"
paths = sorted(path for path in options.folder.iterdir() if path.suffix.lower() in suffixes)
for number, path in enumerate(paths):
    scene = load(path)
    for task in tasks(scene, inner(scene), shakes[number % len(shakes)] if shakes else None):
        score(path, inner(scene), *task)
for path in sorted(options.camera.glob("*_real.*")) if options.camera else ():
    noisy, clean = load(path), load(path.with_name(path.name.replace("_real", "_mean")))
    methods = {"untouched": noisy.copy, "blind": partial(imaging.denoise, noisy)}
    methods["blind, fast"] = partial(imaging.denoise, noisy, method="fast")
    score(path, clean, f"camera {path.suffix[1:].upper()}", noisy, methods)

table = "| damage | method | pictures | mean PSNR, dB | mean SSIM | median seconds |\n"
table += "|---" * 6 + "|\n"
for (task, method), runs in scores.items():
    (psnr, ssim, _), seconds = np.mean(runs, axis=0), np.median(runs, axis=0)[2]
    table += f"| {task} | {method} | {len(runs)} | {psnr:.2f} | {ssim:.4f} | {seconds:.1f} |\n"
(options.output / "table.md").write_text(table, encoding="utf-8")
print(table)
