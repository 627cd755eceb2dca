"""What a file says beside its pixels. It is carried as bytes, and only what is untrue changes.

Turning a picture resets its orientation, and exchanges sizes and resolutions. A resolution that
PNG's or JPEG's own field would round by over 0.02 % goes into EXIF.
"""

import re
from typing import Any, NamedTuple

from quatnb._typing import Array
from quatnb.imaging.files import photoshop, resolution, xmp
from quatnb.imaging.files.directories import Dialect, Entry
from quatnb.imaging.files.exif import DESCRIPTION, Exif
from quatnb.imaging.files.resolution import Resolution
from quatnb.imaging.files.samples import Layout

GEOTIFF = "GeoTIFF's tags"
#: The commands' mark on their own output, which is true of that one file only.
STAMP = re.compile(rb"quatnb [0-9a-f]{32}")


class Piece(NamedTuple):
    """A segment, chunk or tag that only one format can hold."""

    #: For the user, if it is dropped. Empty if another format loses nothing without it.
    name: str
    format: str
    key: Any
    body: Any


class Metadata(NamedTuple):
    icc_profile: bytes | None = None
    exif: Exif | None = None
    xmp: bytes = b""
    iptc: bytes = b""
    #: Photoshop's image resources.
    photoshop: bytes = b""
    resolution: Resolution | None = None
    pieces: tuple[Piece, ...] = ()
    #: None for plain grey or RGB, with alpha if there is a second or a fourth channel.
    layout: Layout | None = None
    #: The names of what the file had, and no output will.
    dropped: tuple[str, ...] = ()
    #: The views of a stereo or multi-angle JPEG, of which the pixels are the first.
    views: int = 1

    @property
    def orientation(self) -> int:
        return (self.exif and self.exif.orientation) or xmp.orientation(self.xmp) or 1

    def dropping(self, *names: str, **changes: Any) -> "Metadata":
        """Change some fields, and record what was lost if that is a change at all."""
        changed = self._replace(**changes)
        is_same = changes and all(getattr(self, key) == own for key, own in changes.items())
        return self if is_same else changed._replace(dropped=self.dropped + names)

    def own_pieces(self, format: str) -> list[Piece]:
        return [piece for piece in self.pieces if piece.format == format]

    def without_thumbnails(self) -> "Metadata":
        return self.dropping(
            "the thumbnail",
            exif=self.exif and self.exif.without_thumbnail(),
            xmp=xmp.without(self.xmp, xmp.THUMBNAILS),
            photoshop=photoshop.without(self.photoshop, photoshop.THUMBNAILS),
        )

    def reshaped(self) -> "Metadata":
        """Drop a description that states the array's shape, as OME-XML and tifffile's do."""
        text = self.exif.tags.get(DESCRIPTION) if self.exif else None
        if not (self.exif and isinstance(text, Entry)):
            return self
        if not re.search(rb'<(\w+:)?OME\b|^\{.*"shape":', text.value):
            return self
        return self.dropping(
            "the description of the old shape", exif=self.exif.without(DESCRIPTION)
        )

    def upright(self, orientation: int) -> "Metadata":
        """Return what holds after the pixels were turned as EXIF's code says."""
        is_transposed = orientation in (5, 6, 7, 8)
        own = self._replace(
            exif=self.exif and self.exif.upright(is_transposed=is_transposed),
            xmp=xmp.upright(self.xmp, is_transposed=is_transposed),
        )
        if orientation not in range(2, 9):
            return own
        if is_transposed:
            old = own.resolution
            own = own.reshaped()._replace(
                resolution=old and Resolution(old.down, old.across, old.unit)
            )
        paths = photoshop.without(own.photoshop, photoshop.GEOMETRY)
        own = own.dropping("Photoshop's paths and guides", photoshop=paths)
        own = own.dropping(GEOTIFF, pieces=tuple(p for p in own.pieces if p.name != GEOTIFF))
        return own.without_thumbnails()

    def exif_block(self, room: int, native: Resolution | None) -> tuple[bytes, list[str]]:
        """Return EXIF, and what it lost. It gets the resolution if `native` is not that."""
        exif, wanted = self.exif or Exif(Dialect(), {}), self.resolution
        is_new, replaced = bool(exif.tags) and not exif.block, []
        is_needed = wanted and (is_new or not wanted.is_close(native))
        if wanted and is_needed and not wanted.is_close(resolution_in(exif)):
            exif, replaced = exif.with_tags(wanted.as_tags(exif.dialect)), self.second_resolution()
        block, lost = exif.as_block(room)
        return block, lost + replaced

    def second_resolution(self) -> list[str]:
        """Name EXIF's resolution if it is not the file's own, for a format with room for one."""
        own = resolution_in(self.exif)
        return (
            ["EXIF's resolution, which differed"]
            if own and not own.is_close(self.resolution)
            else []
        )

    def adobe_names(self) -> list[str]:
        """Name IPTC and Photoshop's resources, for a format that holds neither."""
        # A digest of IPTC, the resolution and the version say nothing of their own.
        others = photoshop.without(self.photoshop, [photoshop.IPTC, 1061, 1005, 1057])
        return ["IPTC"] * bool(self.iptc) + ["Photoshop's resources"] * bool(others)


class Stored(NamedTuple):
    """Pixels as they lie in a file, with EXIF's code for how to turn them."""

    pixels: Array
    metadata: Metadata
    orientation: int = 1


def resolution_in(exif: Exif | None) -> Resolution | None:
    return resolution.from_tags(exif.tags, exif.dialect) if exif else None
