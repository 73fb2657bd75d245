"""Compresses or decompresses a file, or a whole folder."""

from __future__ import annotations

import collections
import concurrent.futures
import os
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from lic_jax import files
from lic_jax.codec.codec import Pipeline
from lic_jax.codec.rate_control import Request
from lic_jax.errors import LicError, log
from lic_jax.pictures import images
from lic_jax.progress import Progress

_THREADS = 2  # One file is read, range-coded or written while another is in the transforms.


class Job(NamedTuple):
    source: Path
    target: Path


Convert = Callable[[Job], tuple[str, list[str]]]  # Returns a line of results, and notices.


def compress(
    pipeline: Pipeline, request: Request, source: str, target: str, force: bool
) -> Iterator[str]:
    def convert(job: Job) -> tuple[str, list[str]]:
        picture = images.read(job.source, pipeline.max_pixels)
        encoded = pipeline.encode(picture, request)
        files.write_bytes(job.target, encoded.data)
        size, (height, width) = len(encoded.data), picture.pixels.shape[:2]
        notices = [*picture.notices, *filter(None, [encoded.notice])]
        return f"{size} bytes, {8 * size / (height * width):.4f} bpp", notices

    pipeline.check(request)
    return _run(convert, source, target, images.FORMATS, ".lic", force)


def decompress(pipeline: Pipeline, source: str, target: str, force: bool) -> Iterator[str]:
    def convert(job: Job) -> tuple[str, list[str]]:
        images.output_format(job.target)
        picture = pipeline.decode(files.read_bytes(job.source))
        return f"{picture.pixels.shape[1]}x{picture.pixels.shape[0]}", images.write(
            job.target, picture
        )

    return _run(convert, source, target, (".lic",), ".png", force)


def _jobs(source: Path, target: Path, inputs: Collection[str], suffix: str) -> list[Job]:
    if not source.is_dir():
        return [Job(source, target / (source.stem + suffix) if target.is_dir() else target)]
    if target.is_file():
        raise LicError(f"{source} is a folder, so {target} must be one too")
    return [
        Job(path, target / path.relative_to(source).with_suffix(suffix))
        for path in images.find(source, inputs)
    ]


def _run(
    convert: Convert, source: str, target: str, inputs: Collection[str], suffix: str, force: bool
) -> Iterator[str]:
    jobs = _jobs(Path(source), Path(target), inputs, suffix)
    claims = collections.defaultdict(list)
    for job in jobs:  # Letter case is ignored, as many file systems ignore it.
        claims[str(job.target).casefold()].append(job.source.name)

    def attempt(job: Job) -> tuple[str, list[str]]:
        try:
            if len(rivals := claims[str(job.target).casefold()]) > 1:
                raise LicError(
                    f"{' and '.join(rivals)} would share the output {job.target}: rename one"
                )
            if os.path.lexists(job.target) and not force:
                raise LicError(f"{job.target} exists: --force replaces it")
            if job.target.exists() and job.source.exists() and job.target.samefile(job.source):
                raise LicError("the output is the input itself")
            return convert(job)
        except LicError as error:
            named = str(error).startswith(f"cannot read {job.source}")
            raise LicError(str(error) if named else f"{job.source}: {error}") from None

    failed = []
    pool = concurrent.futures.ThreadPoolExecutor(_THREADS)
    try:
        with Progress("files", len(jobs), quiet=len(jobs) == 1) as progress:
            for job, future in [(job, pool.submit(attempt, job)) for job in jobs]:
                try:
                    result, notices = future.result()
                except LicError as error:
                    if not os.path.isdir(source):
                        raise
                    log.warning(str(error))
                    failed.append(str(job.source))
                else:
                    for notice in notices:
                        log.warning(f"{job.source}: {notice}")
                    yield f"{job.target}: {result}"
                progress.advance()
    finally:
        pool.shutdown(cancel_futures=True)
    if failed:
        raise LicError(f"{len(failed)} of {len(jobs)} files failed: {', '.join(failed)}")
