"""quatnb denoise, inpaint and deblur: their options, and what each does to one image."""

import argparse
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from quatnb import imaging
from quatnb._typing import Array
from quatnb.cli import batch, channels, masks, mistakes, pictures
from quatnb.core.storage import load
from quatnb.imaging._deblur import undo_blur
from quatnb.imaging._denoise import METHODS, denoiser
from quatnb.imaging._estimation import noise_of
from quatnb.imaging._noise import Noise
from quatnb.imaging._pixels import Picture
from quatnb.imaging._psf import checked_psf
from quatnb.imaging._tiles import Progress, Runner
from quatnb.imaging.files.reading import Decoded


def _command(commands: Any, name: str, summary: str, prepare: Any, *, mask: bool = False) -> Any:
    parser = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
    add = parser.add_argument
    add(
        "inputs",
        metavar="IN",
        nargs="+",
        type=Path,
        help="pictures, folders or patterns; a folder's hidden files are ignored",
    )
    if mask:
        add(
            "mask",
            metavar="MASK",
            type=Path,
            help="a picture that is white where pixels are missing, strokes on a clear layer, or "
            "the photograph with its holes erased; soft edges count as missing, and JPEG's "
            "ripples do not",
        )
        add("--invert-mask", "--invert", action="store_true", help="black means missing")
    add(
        "output",
        metavar="OUT",
        help="a .png, .jpg, .tif or .webp file; for several inputs, a folder",
    )
    if not mask:
        add(
            "--sigma",
            type=_levels,
            help="white noise, or R,G,B, on a scale where 255 is white: 4095 in 12 bits, 32767 in "
            "int16, 1 in floats. Integers of 32 or 64 bits have no white, nor have floats of which "
            "over 1%% are beyond 6: there it is in the file's own units, and PSNR takes the "
            "reference's range as its peak (default: the noise is estimated)",
        )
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
    parser.add_argument(
        "--method",
        choices=METHODS,
        default="auto",
        help="auto is the best, and fast nearly as good",
    )
    parser.add_argument(
        "--strength",
        type=float,
        default=1.0,
        help="a factor on the estimated noise: less keeps more grain, and more smooths more",
    )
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
        help="the blur: a picture, a .npy, .mat or text file, or a Gaussian's standard deviation",
    )
    blur.add_argument("--gaussian", metavar="WIDTH", dest="psf", help="the same as --psf WIDTH")
    parser.add_argument(
        "--linear-light",
        action="store_true",
        help="the blur came before the sRGB curve, as a lens's or a shaken camera's does",
    )


def _levels(text: str) -> list[float]:
    try:
        if len(levels := [float(part) for part in text.split(",")]) in (1, 3):
            return levels
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not one number, or three as in 40,20,30")


def _with_noise(
    restoration: Callable[[Picture, Noise, Runner], Array], levels: list[float] | None
) -> batch.Task:
    for level in levels or ():
        if not 0 <= level < math.inf:
            raise ValueError(f"--sigma must be a number of at least 0, not {level:g}")

    def restore(white: int | None, image: Array, progress: Progress) -> tuple[Array, str]:
        picture, step = Picture(image), 1 if white is None else white / 255
        noise = noise_of(picture, levels and [level * step for level in levels])
        sigma = noise.sigma * picture.unit
        origin = "given" if levels else "estimated" + ", correlated" * noise.is_correlated
        origin += ", growing with brightness" * (noise.shot is not None)
        summary, own = f"noise sigma {sigma / step:.3g} ({origin})", "in the file's units"
        if white is None:
            summary += f" {own}"
        elif white not in (1, 255):
            summary += f", or {sigma:.4g} {own}"
        if picture.stuck and noise.sigma:
            summary += f", {picture.stuck} hot or dead sample" + "s" * (picture.stuck > 1)
        return restoration(picture, noise, Runner(progress=progress)), summary

    def prepare(picture: Decoded) -> channels.Restore:
        white = channels.white_of(picture)
        if levels and white is not None and max(levels) > 255:
            raise ValueError(f"--sigma must be between 0 and 255, not {max(levels):g}")
        return functools.partial(restore, white)

    return batch.Task(prepare)


def _denoiser(options: argparse.Namespace) -> batch.Task:
    dictionary = None if options.dictionary is None else load(options.dictionary)
    return _with_noise(denoiser(options.method, dictionary, options.strength), options.sigma)


def _inpainter(options: argparse.Namespace) -> batch.Task:
    drawing = imaging.read(options.mask)

    def prepare(picture: Decoded) -> channels.Restore:
        image = pictures.shown(picture)
        missing = masks.missing_pixels(drawing, image, invert=options.invert_mask)
        advice = "drop --invert-mask" if options.invert_mask else "add --invert-mask"
        if missing.all():
            raise ValueError(f"the mask covers every pixel; if it is inverted, {advice}")
        if masks.seems_inverted(missing, image):
            mistakes.say(
                f"warning: the mask marks {missing.mean():.0%} of the picture as missing, and "
                f"seems to be inverted; if so, {advice}"
            )
        summary = f"filled {missing.sum()} of {missing.size} pixels ({missing.mean():.1%})"
        return lambda own, progress: (imaging.inpaint(own, missing, progress=progress), summary)

    return batch.Task(prepare, fills=True)


def _deblurrer(options: argparse.Namespace) -> batch.Task:
    try:
        psf = float(options.psf)
    except ValueError:
        psf = options.psf
    undo = functools.partial(undo_blur, checked_psf(psf), linear_light=options.linear_light)
    return _with_noise(undo, options.sigma)
