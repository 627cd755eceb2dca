"""What the commands show: a progress bar, figures of quality, and pictures side by side."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from quatnb._runtime import extras
from quatnb._typing import Array
from quatnb.cli import outputs
from quatnb.imaging._pixels import from_unit, full_scale
from quatnb.imaging._tiles import Progress


@contextlib.contextmanager
def progress_bar(label: str, *, always: bool = False) -> Iterator[Progress]:
    """Yield a function of the fraction done. Unless `always`, it draws only on a terminal."""
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    tqdm, hidden = extras.require("tqdm", "imaging").tqdm, False if always else None
    with tqdm(desc=label, total=100, bar_format=layout, disable=hidden, leave=always) as bar:
        yield lambda fraction: bar.update(int(100 * fraction) - bar.n)


def as_rgb(image: Array) -> Array:
    """Return any image's colours as floats of shape (H, W, 3)."""
    layers = np.atleast_3d(image)
    return layers[..., [0, 1, 2] if layers.shape[2] >= 3 else [0, 0, 0]] / full_scale(image.dtype)


def psnr(image: Array, clean: Array) -> float:
    error = float(np.mean((as_rgb(image) - as_rgb(clean)) ** 2))
    return -10 * math.log10(error) if error else math.inf


def ssim(image: Array, clean: Array) -> float:
    if min(image.shape[:2]) < 7:  # smaller than its window
        return math.nan
    similarity = extras.require("skimage.metrics", "imaging").structural_similarity
    return float(similarity(as_rgb(image), as_rgb(clean), data_range=1, channel_axis=2))


def write_panels(path: Path, panels: dict[str, Array]) -> None:
    """Write captioned images side by side."""
    pillow, drawing = (extras.require(f"PIL.{name}", "imaging") for name in ("Image", "ImageDraw"))
    height, width = next(iter(panels.values())).shape[:2]
    letter = max(14, width // 30)
    margin, column = letter // 2, max(width, 12 * letter) + letter // 2
    sheet = pillow.new("RGB", (len(panels) * column + margin, height + 5 * margin), "white")
    for position, (caption, image) in enumerate(panels.items()):
        left, pixels = (
            margin + position * column,
            from_unit(np.nan_to_num(as_rgb(image)), np.dtype("B")),
        )
        sheet.paste(pillow.fromarray(pixels), (left, 4 * margin))
        drawing.Draw(sheet).text((left, margin), caption, fill="black", font_size=letter)
    outputs.save(path, np.asarray(sheet))
