"""quatnb demo: add noise to a photograph, and take it out again."""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np

from quatnb import imaging
from quatnb._runtime import extras
from quatnb._typing import Array
from quatnb.cli import pictures
from quatnb.imaging import _sparse
from quatnb.imaging._pixels import at_least, from_unit
from quatnb.imaging._tiles import Runner
from quatnb.imaging.files.writing import writable_format

_MOST_PIXELS = 320 * 240


def add_command(commands: Any) -> None:
    summary = "add noise to a photograph and remove it by 3D basis pursuit denoising"
    parser = commands.add_parser(
        "demo",
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}, on each 8x8 patch. The atoms are cosine "
        "waves and the picture's own principal components. Those are full quaternions, so the "
        "constraint binds. A second pass sets each beta by the first one's result. It prints the "
        "worst certificate, and how large the real part would be without the constraint.",
    )
    parser.add_argument(
        "photo",
        nargs="?",
        type=Path,
        help="your own picture, instead of NASA's public-domain portrait of Eileen Collins",
    )
    parser.add_argument(
        "--sigma", type=float, default=25, help="the noise, on the 0-255 scale (default: 25)"
    )
    parser.add_argument("--seed", type=int, default=0, help="the seed of the noise (default: 0)")
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("quatnb-demo.png"),
        help="the clean / noisy / restored picture (default: quatnb-demo.png)",
    )
    parser.add_argument(
        "--full-size",
        action="store_true",
        help="use every pixel; by default your picture is scaled down to about 320x240",
    )
    parser.set_defaults(run=run)


def _photograph(path: Path | None, full_size: bool) -> Array:
    if path is None:
        astronaut = extras.require("skimage.data", "imaging").astronaut() / 255
        return astronaut if full_size else astronaut[:256, 96:352]
    image = pictures.as_rgb(imaging.read(path))
    height, width, _ = image.shape
    factor = (_MOST_PIXELS / (width * height)) ** 0.5
    if full_size or factor >= 1:
        return image
    print(f"Scaled down from {width}x{height}; --full-size keeps every pixel.")
    picture = extras.require("PIL.Image", "imaging").fromarray(from_unit(image, np.dtype("B")))
    return np.asarray(picture.resize([max(1, int(factor * n)) for n in (width, height)])) / 255


def run(options: argparse.Namespace) -> int:
    started = time.perf_counter()
    if not 0.01 <= options.sigma <= 255:
        raise ValueError(f"--sigma must be between 0.01 and 255, not {options.sigma:g}")
    if options.seed < 0:
        raise ValueError(f"--seed must not be negative, not {options.seed}")
    writable_format(options.output)
    clean = _photograph(options.photo, options.full_size)
    if options.photo and options.output.exists() and options.output.samefile(options.photo):
        raise ValueError(f"the output would replace {options.photo}; choose another with --output")

    height, width, _ = clean.shape
    sigma = options.sigma / 255
    noisy = clean + sigma * np.random.default_rng(options.seed).standard_normal(clean.shape)
    print(f"Denoising {width}x{height} pixels at sigma = {options.sigma:g}.", end=" ")
    print("A first run also compiles the kernels.", flush=True)
    with pictures.progress_bar("patches", always=True) as progress:
        padded = at_least(noisy, _sparse.PATCH_SIZE)
        result, unconstrained = _sparse.reweighted(padded, sigma, Runner(progress=progress))
    restored = result.image[:height, :width].clip(0, 1)

    before, after = pictures.psnr(noisy, clean), pictures.psnr(restored, clean)
    pictures.write_panels(
        options.output,
        {"clean": clean, f"noisy, {before:.1f} dB": noisy, f"restored, {after:.1f} dB": restored},
    )
    print(f"PSNR             {before:.2f} dB -> {after:.2f} dB ({after - before:+.2f} dB)")
    print(f"certified        {result.solved} of {result.patches} patches, on {result.atoms} atoms")
    print(f"worst gap        {result.gap:.2e} (tolerance {_sparse.TOLERANCE:.0e})")
    print(f"worst real part  {result.real_part:.2e} of a patch's norm")
    print(f"  without Re(Dx) = 0 it would be {unconstrained:.2e}")
    print(f"time             {time.perf_counter() - started:.1f} s")
    print(f"picture          {options.output}")
    return 0 if result.solved == result.patches else 1
