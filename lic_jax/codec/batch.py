"""Compresses or decompresses a file, or a whole folder."""

from __future__ import annotations

import concurrent.futures
import dataclasses
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from lic_jax import files
from lic_jax.bitstream import container
from lic_jax.codec.jobs import Job, Plan
from lic_jax.errors import LicError, log, reason
from lic_jax.pictures import images, writing
from lic_jax.progress import Progress

if TYPE_CHECKING:
    from lic_jax.codec.codec import Pipeline
    from lic_jax.codec.rate_control import Request

_THREADS = 2  # One file is read, range-coded or written while another is in the transforms.


class Converted(NamedTuple):
    data: bytes
    result: str
    notices: list[str]


Convert = Callable[[Job, bytes], Converted]


@dataclasses.dataclass(frozen=True)
class Existing:
    """What to do where an output exists. By default, that is an error."""

    force: bool = False
    skip: bool = False

    def __post_init__(self) -> None:
        if self.force and self.skip:
            raise LicError("--force and --skip_existing exclude each other: give one")


class _Done(NamedTuple):
    bytes_in: int
    bytes_out: int
    result: str
    notices: list[str]


def compressor(pipeline: Pipeline, request: Request, lossless: bool, metadata: str) -> Convert:
    def convert(job: Job, source: bytes) -> Converted:
        picture = images.read(job.name, pipeline.max_pixels, source)
        data, notices = pipeline.compress(picture, request, lossless, metadata)
        height, width = picture.pixels.shape[:2]
        result = f"{len(data)} bytes, {8 * len(data) / (height * width):.4f} bpp"
        form = ", lossless" if container.unpack(data).lossless else ""
        return Converted(data, result + form, notices)

    if lossless:
        request.check_lossless()
    pipeline.check(request)
    return convert


def decompressor(pipeline: Pipeline) -> Convert:
    def convert(job: Job, source: bytes) -> Converted:
        kind = _output_format(job.target)
        picture = pipeline.decode(source)
        data, notices = writing.encode(picture, kind)
        return Converted(data, f"{picture.pixels.shape[1]}x{picture.pixels.shape[0]}", notices)

    return convert


def _output_format(target: Path | None) -> str:
    if target is None or (target.exists() and not target.is_file() and not target.suffix):
        return "PNG"  # A pipe or a device has no suffix to go by.
    return writing.format_of(target)


def read_input(path: files.PathLike | None) -> bytes:
    if path is not None:
        return files.read_bytes(path)
    if sys.stdin is None or sys.stdin.isatty():
        raise LicError("nothing is piped into standard input")
    return sys.stdin.buffer.read()


def _write(target: Path | None, data: bytes) -> None:
    if target is None:
        with open(sys.stdout.fileno(), "wb", closefd=False) as output:
            output.write(data)
    elif target.exists() and not target.is_file():  # A pipe or a device.
        with files.reporting("write", target):
            target.write_bytes(data)
    else:
        files.write_bytes(os.path.realpath(target) if target.is_symlink() else target, data)


def _is_due(job: Job, existing: Existing) -> bool:
    if job.problem:
        raise LicError(job.problem)
    if job.target is None:
        if sys.stdout.isatty() and not existing.force:
            raise LicError("standard output is a terminal: redirect it, or give --force")
        return True
    if existing.skip and job.target.is_file():
        return False
    if job.target.is_dir():
        raise LicError(f"{job.target} is a folder")
    if os.path.lexists(job.target) and not existing.force:
        raise LicError(f"{job.target} exists: --force replaces it")
    if (
        job.source
        and job.source.exists()
        and job.target.exists()
        and job.target.samefile(job.source)
    ):
        raise LicError("the output is the input itself")
    return True


def _attempt(convert: Convert, job: Job, existing: Existing) -> _Done | None:
    """None if the job is skipped."""
    try:
        if not _is_due(job, existing):
            return None
        source = read_input(job.source)
        data, result, notices = convert(job, source)
        _write(job.target, data)
        return _Done(len(source), len(data), result, notices)
    except BrokenPipeError:
        raise
    except OSError as error:  # Such as a name that is too long. A folder's other files go on.
        raise LicError(f"{job.name}: {reason(error)}") from None
    except LicError as error:
        named = str(error).startswith(f"cannot read {job.name}")
        raise LicError(str(error) if named else f"{job.name}: {error}") from None


def _report(job: Job, done: _Done | None) -> Iterator[str]:
    for notice in done.notices if done else ():
        log.warning(f"{job.name}: {notice}")
    if job.target is not None:
        yield f"{job.target}: {done.result if done else 'exists, skipped'}"


def run(convert: Convert, plan: Plan, existing: Existing) -> Iterator[str]:
    """Does the jobs, and yields lines for standard output."""
    if not plan.is_folder:
        (job,) = plan.jobs
        yield from _report(job, _attempt(convert, job, existing))
        return
    for path, why in plan.left_out.items():
        log.warning(f"{path} is left out: {why}")
    if len(plan.jobs) == 1 and plan.jobs[0].problem:
        raise LicError(f"{plan.jobs[0].name}: {plan.jobs[0].problem}")
    results, failed = [], []
    pool = concurrent.futures.ThreadPoolExecutor(_THREADS)
    try:
        futures = [pool.submit(_attempt, convert, job, existing) for job in plan.jobs]
        with Progress("files", len(futures), quiet=len(futures) == 1) as progress:
            for job, future in zip(plan.jobs, futures, strict=True):
                try:
                    results.append(future.result())
                except LicError as error:
                    log.warning(str(error))
                    failed.append(job.name)
                else:
                    yield from _report(job, results[-1])
                progress.advance()
    finally:
        pool.shutdown(cancel_futures=True)
    yield _summary(results, len(plan.left_out), len(failed))
    if failed:
        raise LicError(f"{len(failed)} of {len(plan.jobs)} files failed: {', '.join(failed)}")


def _summary(results: list[_Done | None], left_out: int, failed: int) -> str:
    done = [result for result in results if result]
    others = {"skipped": len(results) - len(done), "left out": left_out, "failed": failed}
    return ", ".join(
        [
            f"{len(done)} file{'' if len(done) == 1 else 's'}",
            f"{sum(result.bytes_in for result in done)} bytes in",
            f"{sum(result.bytes_out for result in done)} bytes out",
            *(f"{count} {what}" for what, count in others.items() if count),
        ]
    )
