"""Restore each input file in turn. One that fails does not stop the others."""

import argparse
from collections.abc import Callable
from pathlib import Path

from quatnb import imaging
from quatnb._typing import Array
from quatnb.cli import mistakes, outputs, pictures
from quatnb.cli.jobs import pairs
from quatnb.imaging._tiles import Progress
from quatnb.imaging.files.reading import decode
from quatnb.imaging.files.writing import writable_format

#: Returns the restored image, and a few words on what was done.
Restore = Callable[[Array, Progress], tuple[Array, str]]


def run(options: argparse.Namespace, restore: Restore) -> int:
    if len(options.inputs) > 1 and isinstance(options.compare, Path):
        raise ValueError("with several inputs --compare takes no file name")
    jobs, status = pairs(options.inputs, options.output), 0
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
    image, metadata = decode(source)
    writable_format(target, image.shape)
    clean = None
    if reference is not None:
        clean = imaging.read(reference / source.name if reference.is_dir() else reference)
        if clean.shape[:2] != image.shape[:2]:
            raise ValueError(
                f"the reference has shape {clean.shape[:2]}, and {source} {image.shape[:2]}"
            )
    with pictures.progress_bar(source.name) as progress:
        restored, summary = restore(image, progress)
    outputs.save(target, restored, metadata)

    line, panels = f"{source} -> {target}: {summary}", {"input": image, "restored": restored}
    if clean is not None:
        line += ", PSNR {:.2f} -> {:.2f} dB".format(
            *(pictures.psnr(x, clean) for x in panels.values())
        )
        line += ", SSIM {:.4f} -> {:.4f}".format(
            *(pictures.ssim(x, clean) for x in panels.values())
        )
        panels["reference"] = clean
    if comparison is not None:
        pictures.write_panels(comparison, panels)
    print(line, flush=True)
