"""Restore each input file in turn. One that fails does not stop the others."""

import argparse
import os
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from quatnb import imaging
from quatnb._typing import Array
from quatnb.cli import mistakes, pictures
from quatnb.imaging._reading import decode
from quatnb.imaging._writing import FORMATS, writable_format

Restore = Callable[..., Array]


def _pictures_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    found = sorted(p for p in path.iterdir() if p.suffix.lower() in (*FORMATS, ".bmp"))
    if not found:
        raise ValueError(f"there are no pictures in {path}")
    return found


def _jobs(inputs: list[Path], output: str) -> list[tuple[Path, Path]]:
    sources, folder = [found for path in inputs for found in _pictures_in(path)], Path(output)
    if sources == inputs[:1] and not (folder.is_dir() or output.endswith(("/", os.sep))):
        return [(sources[0], folder)]
    if not folder.is_dir() and (folder.exists() or folder.suffix.lower() in FORMATS):
        raise ValueError(f"with several inputs the last argument must be a folder, not {output}")
    names = [path.name + ".png" * (path.suffix.lower() not in FORMATS) for path in sources]
    name, count = Counter(map(str.casefold, names)).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{count} inputs are called {name}, and would replace each other")
    folder.mkdir(parents=True, exist_ok=True)
    return [(source, folder / name) for source, name in zip(sources, names, strict=True)]


def run(options: argparse.Namespace, restore: Restore) -> int:
    if len(options.inputs) > 1 and isinstance(options.compare, Path):
        raise ValueError("with several inputs --compare takes no file name")
    jobs, status = _jobs(options.inputs, options.output), 0
    given = [source for source, _ in jobs] + [options.reference, getattr(options, "mask", None)]
    protected = {path.resolve() for path in given if path is not None}
    for source, target in jobs:
        beside = target.with_name(f"{target.stem}-compare.png")
        comparison = (
            beside if options.compare is True or (options.compare and jobs[1:]) else options.compare
        )
        try:
            for path in filter(None, (target, comparison)):
                writable_format(path)
                if path.resolve() in protected:
                    raise ValueError(f"writing {path} would replace an input or another output")
                protected.add(path.resolve())
            _restore_file(source, target, restore, options.reference, comparison)
        except mistakes.MISTAKES as error:
            mistakes.report(error, source if len(jobs) > 1 else None)
            status = 1
    return status


def _restore_file(
    source: Path, target: Path, restore: Restore, reference: Path | None, comparison: Path | None
) -> None:
    image, profile = decode(source)
    writable_format(target, image.shape)
    clean = None
    if reference is not None:
        clean = imaging.read(reference / source.name if reference.is_dir() else reference)
        if clean.shape[:2] != image.shape[:2]:
            raise ValueError(
                f"the reference has shape {clean.shape[:2]}, and {source} {image.shape[:2]}"
            )
    with pictures.progress_bar(source.name) as progress:
        restored = restore(image, progress=progress)
    imaging.write(target, restored, icc_profile=profile)

    line, panels = f"{source} -> {target}", {"input": image, "restored": restored}
    if clean is not None:
        line += ": PSNR {:.2f} -> {:.2f} dB".format(
            *(pictures.psnr(x, clean) for x in panels.values())
        )
        line += ", SSIM {:.4f} -> {:.4f}".format(
            *(pictures.ssim(x, clean) for x in panels.values())
        )
        panels["reference"] = clean
    if comparison is not None:
        pictures.write_panels(comparison, panels)
    print(line, flush=True)
