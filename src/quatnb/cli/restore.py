"""quatnb denoise, inpaint and deblur: their options, and what each does to one image."""

import argparse
import functools
from pathlib import Path
from typing import Any

import numpy as np

from quatnb import imaging
from quatnb._typing import Array
from quatnb.cli import batch, pictures
from quatnb.core.storage import load
from quatnb.imaging._denoise import METHODS
from quatnb.imaging._pixels import full_scale
from quatnb.imaging._psf import checked_psf


def _command(commands: Any, name: str, summary: str, prepare: Any, *, mask: bool = False) -> Any:
    parser = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
    add = parser.add_argument
    add("inputs", metavar="IN", nargs="+", type=Path, help="pictures, or folders of them")
    if mask:
        add(
            "mask",
            metavar="MASK",
            type=Path,
            help="a picture that is white where pixels are missing",
        )
    add(
        "output",
        metavar="OUT",
        help="a .png, .jpg, .tif or .webp file; for several inputs, a folder",
    )
    if not mask:
        add("--sigma", type=float, help="the noise, on the 0-255 scale (default: estimated)")
    add(
        "--reference",
        metavar="CLEAN",
        type=Path,
        help="print PSNR and SSIM against this picture, or the one of the same name in this folder",
    )
    add(
        "--compare",
        metavar="FILE",
        nargs="?",
        const=True,
        type=Path,
        help="also write before and after side by side (default: OUT with -compare.png)",
    )
    parser.set_defaults(run=lambda options: batch.run(options, prepare(options)))
    return parser


def add_commands(commands: Any) -> None:
    parser = _command(commands, "denoise", "remove noise from photographs", _denoiser)
    parser.add_argument("--method", choices=METHODS, default="auto", help="auto is the best")
    parser.add_argument(
        "--dictionary", metavar="FILE", type=Path, help="atoms from quatnb.save, for bpdn and omp"
    )
    _command(
        commands, "inpaint", "fill in missing pixels, scratches or text", _inpainter, mask=True
    )
    parser = _command(commands, "deblur", "undo a known blur", _deblurrer)
    blur = parser.add_mutually_exclusive_group(required=True)
    blur.add_argument(
        "--psf",
        metavar="KERNEL",
        help="the blur: a picture, a .npy file, or a Gaussian's standard deviation in pixels",
    )
    blur.add_argument("--gaussian", metavar="WIDTH", dest="psf", help="the same as --psf WIDTH")


def _with_sigma(function: Any, sigma: float | None) -> batch.Restore:
    if sigma is not None and not 0 <= sigma <= 255:
        raise ValueError(f"--sigma must be between 0 and 255, not {sigma:g}")

    def restore(image: Array, *, progress: Any) -> Array:
        level = None if sigma is None else sigma * full_scale(image.dtype) / 255
        return function(image, sigma=level, progress=progress)

    return restore


def _denoiser(options: argparse.Namespace) -> batch.Restore:
    dictionary = None if options.dictionary is None else load(options.dictionary)
    denoise = functools.partial(imaging.denoise, method=options.method, dictionary=dictionary)
    return _with_sigma(denoise, options.sigma)


def _inpainter(options: argparse.Namespace) -> batch.Restore:
    picture = imaging.read(options.mask)
    brightness = pictures.as_rgb(picture).max(axis=2)
    if picture.shape[2:] in ((2,), (4,)):  # strokes of any colour on a clear layer count too
        alpha = picture[..., -1]
        brightness = alpha if np.ptp(alpha) else brightness
    return functools.partial(imaging.inpaint, mask=brightness > brightness.max() / 2)


def _deblurrer(options: argparse.Namespace) -> batch.Restore:
    try:
        psf = float(options.psf)
    except ValueError:
        psf = options.psf
    return _with_sigma(functools.partial(imaging.deblur, psf=checked_psf(psf)), options.sigma)
