import io
import sys
from pathlib import Path

import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image
from skimage import data

from quatnb.cli.main import main
from quatnb.imaging import read

PHOTO = Image.fromarray(data.astronaut()[100:140, 190:240])
SUFFIXES = ["png", "jpg", "tif", "webp"]


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir() if path.is_file())


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_only_our_own_unchanged_output_is_replaced(suffix, capsys):
    command = ["denoise", "in/a.png", target := f"b.{suffix}"]
    PHOTO.save("in/a.png")
    PHOTO.rotate(90).save(target)
    theirs = Path(target).read_bytes()
    assert main(command) == 0 and f"b.original.{suffix}" in capsys.readouterr().out
    assert main(command) == 0 and names(".") == sorted([target, f"b.original.{suffix}"])
    Image.open(target).load()
    Path(target).write_bytes(edited := Path(target).read_bytes() + b"\0")
    assert main(command) == 0
    assert Path(f"b.original.{suffix}").read_bytes() == theirs
    assert Path(f"b.original-2.{suffix}").read_bytes() == edited


def test_nothing_in_a_folder_is_skipped_in_silence(capsys, monkeypatch):
    for name in "a.png", "b.jfif", "c.gif", "d.avif":
        PHOTO.save(f"in/{name}")
    PHOTO.save("in/scan", "TIFF")
    pillow_heif.from_pillow(PHOTO).save("in/e.HEIC")
    Path("in/._a.png").write_bytes(b"\0\5\26\7")
    Path("in/notes.txt").write_text("BMW")
    Path("in/older").mkdir()
    assert main(["denoise", "in", "out"]) == 0
    assert names("out") == [
        f"{n}.png" for n in ("a", "b.jfif", "c.gif", "d.avif", "e.HEIC", "scan")
    ]
    notes, folder = capsys.readouterr().err.splitlines()
    assert "notes.txt" in notes and "older" in folder
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    assert main(["denoise", "in", "again"]) == 1 and len(names("again")) == 5
    assert any("e.HEIC" in s and "[heic]" in s for s in capsys.readouterr().err.splitlines())


def test_patterns_and_names_that_the_terminal_cannot_show(monkeypatch):
    for name in "кот.jpg", "z [1].jpg", "other.png":
        PHOTO.save(f"in/{name}")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["denoise", "in/*.jpg", "out/"]) == 0
    assert names("out") == ["z [1].jpg", "кот.jpg"]
    assert main(["denoise", "in/*.png", "one"]) == 0 and names("one") == ["other.png"]


@pytest.mark.parametrize("target", SUFFIXES)
@pytest.mark.parametrize("source", SUFFIXES)
def test_exif_and_resolution_are_kept(source, target):
    tags = Image.Exif()
    tags.update({271: "Maker", 274: 6, 282: 300, 283: 150, 296: 2})
    tags[34665], tags[34853] = {36867: "2020:01:02 03:04:05"}, {1: "N"}
    PHOTO.save(f"in/a.{source}", exif=tags.tobytes(), dpi=(300, 150))
    assert main(["denoise", f"in/a.{source}", f"b.{target}"]) == 0
    result = Image.open(f"b.{target}")
    kept = result.getexif()
    assert result.size == (40, 50) and read(f"b.{target}").shape == (50, 40, 3)
    assert (kept[271], kept[274], kept.get_ifd(34853)[1]) == ("Maker", 1, "N")
    assert kept.get_ifd(34665)[36867] == "2020:01:02 03:04:05"
    dpi = result.info.get("dpi", (kept[282], kept[283]))
    assert list(map(float, dpi)) == pytest.approx([150, 300], abs=0.02)


def test_floats_beyond_the_range_are_kept_or_named(capsys):
    tifffile.imwrite("a.tif", np.float32(np.asarray(PHOTO) / 255 - 0.5), photometric="rgb")
    assert main(["denoise", "a.tif", "b.tif", "--sigma", "4,2,3"]) == 0
    printed = capsys.readouterr()
    assert read("b.tif").min() < -0.4 and not printed.err and "sigma 3.11 (given)" in printed.out
    assert main(["denoise", "a.tif", "b.png"]) == 0
    assert "clips the range -0." in capsys.readouterr().err
