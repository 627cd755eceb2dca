"""Read and write pictures through Pillow."""

import os
import secrets
import warnings
from pathlib import Path

import numpy as np

from quatnb import _extras
from quatnb._typing import Array


def read_rgb(path: Path, most_pixels: float) -> tuple[Array, tuple[int, int]]:
    """Return a picture upright, as RGB in [0, 1] and scaled down to fit, and its original size."""
    pillow, operations = (_extras.require(f"PIL.{name}", "demo") for name in ("Image", "ImageOps"))
    try:
        with warnings.catch_warnings(action="ignore"), pillow.open(path) as opened:
            picture = operations.exif_transpose(opened)
            if picture.mode.startswith("I"):  # Pillow would clip 16 bits instead of scaling them
                picture = pillow.fromarray((np.asarray(picture) / 257).round().astype(np.uint8))
            picture = picture.convert("RGB")
    except pillow.UnidentifiedImageError:
        raise ValueError(f"cannot read {path}: it is not a picture in a known format") from None
    except (OSError, SyntaxError, pillow.DecompressionBombError) as error:
        raise ValueError(f"cannot read {path}: {getattr(error, 'strerror', 0) or error}") from None
    width, height = picture.size
    if width * height > most_pixels:
        factor = (most_pixels / (width * height)) ** 0.5
        picture = picture.resize((max(1, int(width * factor)), max(1, int(height * factor))))
    return np.asarray(picture) / 255, (width, height)


def writable_format(path: Path) -> str:
    """Return the format that a path's extension names, if a picture can be written there."""
    pillow = _extras.require("PIL.Image", "demo")
    name = pillow.registered_extensions().get(path.suffix.lower())
    if name not in ("PNG", "JPEG", "TIFF", "WEBP"):
        raise ValueError(f"cannot write {path}: end its name in .png, .jpg, .tif or .webp")
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {path.parent} does not exist")
    return name


def write_panels(path: Path, panels: dict[str, Array]) -> None:
    """Write captioned images side by side. An existing file stays until the new one is whole."""
    pillow, drawing = (_extras.require(f"PIL.{name}", "demo") for name in ("Image", "ImageDraw"))
    height, width, _ = next(iter(panels.values())).shape
    letter = max(14, width // 30)
    margin, column = letter // 2, max(width, 12 * letter) + letter // 2
    sheet = pillow.new("RGB", (len(panels) * column + margin, height + 5 * margin), "white")
    for position, (caption, image) in enumerate(panels.items()):
        left = margin + position * column
        pixels = (255 * image.clip(0, 1)).round().astype(np.uint8)
        sheet.paste(pillow.fromarray(pixels), (left, 4 * margin))
        drawing.Draw(sheet).text((left, margin), caption, fill="black", font_size=letter)
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        sheet.save(partial, writable_format(path))
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
