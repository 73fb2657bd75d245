"""Compresses or decompresses a file, or a whole folder."""

from __future__ import annotations

import collections
import concurrent.futures
import contextlib
import dataclasses
import os
import sys
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from lic_jax import files
from lic_jax.bitstream import container
from lic_jax.codec import output_files
from lic_jax.codec.jobs import FileJob, JobList
from lic_jax.errors import OUT_OF_MEMORY, LicError, is_out_of_memory, log, reason
from lic_jax.pictures import images, writing
from lic_jax.progress import Progress

if TYPE_CHECKING:
    from lic_jax.codec.codec import Codec
    from lic_jax.codec.rate_control import Request

_THREADS = 2  # One file is read, range-coded or written while another is in the transforms.
_AHEAD = 4  # Files that may be in work, or wait in memory to be written.
_NAMES_IN_SUMMARY = 10


class Converted(NamedTuple):
    """An output's bytes, and what to tell the user about them."""

    data: bytes
    result: str  # For the line on standard output.
    notices: list[str]
    grew: bool = False  # Compressing made the file larger.


Convert = Callable[[FileJob, bytes], Converted]  # From a job and its input's bytes.


@dataclasses.dataclass(frozen=True)
class Existing:
    """What to do where an output exists. By default, that is an error."""

    force: bool = False
    skip: bool = False

    def __post_init__(self) -> None:
        if self.force and self.skip:
            raise LicError("--force and --skip_existing exclude each other: give one")


class _Output(NamedTuple):
    """A job that is done but for writing."""

    converted: Converted
    bytes_in: int
    source_status: os.stat_result | None


_Pending = concurrent.futures.Future[_Output | None]  # None is a job that is skipped.


@dataclasses.dataclass
class _Totals:
    """What has become of a folder's files so far."""

    left_out: int
    written: int = 0
    skipped: int = 0
    bytes_in: int = 0
    bytes_out: int = 0
    grew: list[str] = dataclasses.field(default_factory=list)
    failed: list[str] = dataclasses.field(default_factory=list)

    def add(self, job: FileJob, output: _Output | None) -> None:
        if output is None:
            self.skipped += 1
            return
        self.written += 1
        self.bytes_in += output.bytes_in
        self.bytes_out += len(output.converted.data)
        if output.converted.grew:
            self.grew.append(job.name)

    def summary(self) -> str:
        others = {"skipped": self.skipped, "left out": self.left_out, "failed": len(self.failed)}
        parts = [
            f"{self.written} file{'' if self.written == 1 else 's'}",
            f"{self.bytes_in} bytes in",
            f"{self.bytes_out} bytes out",
            *(f"{count} {what}" for what, count in others.items() if count),
        ]
        if self.grew:
            more = " and more" if len(self.grew) > _NAMES_IN_SUMMARY else ""
            parts.append(f"{len(self.grew)} grew: {', '.join(self.grew[:_NAMES_IN_SUMMARY])}{more}")
        return ", ".join(parts)


def compressor(codec: Codec, request: Request, lossless: bool, metadata: str) -> Convert:
    """What turns an image file into a .lic file."""

    def convert(job: FileJob, source: bytes) -> Converted:
        picture = images.read(job.name, codec.max_pixels, source)
        data, notices = codec.compress_picture(picture, request, lossless, metadata)
        height, width = picture.pixels.shape[:2]
        result = f"{len(data)} bytes, {8 * len(data) / (height * width):.4f} bpp"
        if container.unpack(data).lossless:
            result += ", lossless"
        if grew := len(data) > len(source):
            result += f", grew from {len(source)} bytes"
        if grew and not lossless:  # Exact pixels are expected to cost more.
            notices.append(f"it grew from {len(source)} to {len(data)} bytes: the input is smaller")
        return Converted(data, result, notices, grew)

    if lossless:
        request.check_lossless()
    codec.check(request)
    return convert


def decompressor(codec: Codec, suffix: str | None = None) -> Convert:
    """What turns a .lic file into an image file. `suffix` names the format that is asked for."""

    def convert(job: FileJob, source: bytes) -> Converted:
        kind = _output_format(job.target, suffix)
        picture = codec.decode(source)
        data, notices = writing.encode(picture, kind)
        return Converted(data, f"{picture.pixels.shape[1]}x{picture.pixels.shape[0]}", notices)

    return convert


def _output_format(target: Path | None, suffix: str | None) -> str:
    """The format by the output's name, or by `--format` where the name does not say."""
    asked = writing.format_of(f"output{suffix or '.png'}")
    if target is None:
        return asked
    is_pipe_or_device = target.exists() and not target.is_file()
    if not target.suffix and (suffix or is_pipe_or_device):
        return asked
    named = writing.format_of(target)
    if suffix and named != asked:
        raise LicError(f"--format asks for {asked}, but {target} is named as {named}")
    return named


def read_input(path: files.PathLike | None) -> bytes:
    """The bytes of a file, or with None those of standard input."""
    if path is not None:
        return files.read_bytes(path)
    if sys.stdin is None or sys.stdin.isatty():
        raise LicError("nothing is piped into standard input")
    return sys.stdin.buffer.read()


def _is_due(job: FileJob, existing: Existing) -> bool:
    """Whether to do the job or to skip it. Raises where it cannot be done."""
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
    both_exist = job.source and job.source.exists() and job.target.exists()
    if job.source and both_exist and job.target.samefile(job.source):
        raise LicError("the output is the input itself")
    return True


@contextlib.contextmanager
def _failures_of(job: FileJob) -> Iterator[None]:
    """Turns what fails only this job into an error that names its input."""
    try:
        yield
    except (BrokenPipeError, files.DiskFull):
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise LicError(f"{job.name}: {OUT_OF_MEMORY}") from None
        if isinstance(error, OSError):  # Such as a name that is too long.
            raise LicError(f"{job.name}: {reason(error)}") from None
        if isinstance(error, LicError) and not str(error).startswith(f"cannot read {job.name}"):
            raise LicError(f"{job.name}: {error}") from None
        raise


def _prepare(convert: Convert, job: FileJob, existing: Existing) -> _Output | None:
    if not _is_due(job, existing):
        return None
    status = job.source.stat() if job.source and job.source.is_file() else None
    source = read_input(job.source)
    return _Output(convert(job, source), len(source), status)


def _started(
    convert: Convert, jobs: list[FileJob], existing: Existing
) -> Generator[tuple[FileJob, _Pending]]:
    """The jobs in order, each once it has been handed to a thread.

    Even a single job goes there: Python acts on Ctrl-C only in the main thread, and not while that
    is in native code. The main thread only writes, so that it can remove a half-written file.
    """
    pool = concurrent.futures.ThreadPoolExecutor(_THREADS)
    waiting: collections.deque[tuple[FileJob, _Pending]] = collections.deque()
    try:
        for job in jobs:
            waiting.append((job, pool.submit(_prepare, convert, job, existing)))
            if len(waiting) == _AHEAD:
                yield waiting.popleft()
        while waiting:
            yield waiting.popleft()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _finish(job: FileJob, pending: _Pending) -> _Output | None:
    """Waits for the job, and writes its output."""
    with _failures_of(job):
        if output := pending.result():
            output_files.write(job, output.converted.data, output.source_status)
        return output


def _report(job: FileJob, output: _Output | None) -> Iterator[str]:
    for notice in output.converted.notices if output else ():
        log.warning(f"{job.name}: {notice}")
    if job.target is not None:
        yield f"{job.target}: {output.converted.result if output else 'exists, skipped'}"


def run(convert: Convert, plan: JobList, existing: Existing) -> Iterator[str]:
    """Does the jobs, and yields lines for standard output."""
    with contextlib.closing(_started(convert, plan.jobs, existing)) as started:
        if plan.is_folder:
            yield from _run_folder(plan, started)
        else:
            job, pending = next(started)
            yield from _report(job, _finish(job, pending))


def _run_folder(plan: JobList, started: Iterator[tuple[FileJob, _Pending]]) -> Iterator[str]:
    """Goes on past a file that fails, and raises at the end. Only a full disk stops it."""
    for path, why in plan.left_out.items():
        log.warning(f"{path} is left out: {why}")
    if len(plan.jobs) == 1 and plan.jobs[0].problem:
        raise LicError(f"{plan.jobs[0].name}: {plan.jobs[0].problem}")
    totals, count = _Totals(len(plan.left_out)), len(plan.jobs)
    with Progress("files", count, quiet=count == 1) as progress:
        for index, (job, pending) in enumerate(started):
            try:
                output = _finish(job, pending)
            except files.DiskFull as error:
                yield totals.summary()
                raise files.DiskFull(
                    f"{error}; stopped with {count - index} of {count} files left: "
                    "make room, then finish with --skip_existing"
                ) from None
            except LicError as error:
                log.warning(str(error))
                totals.failed.append(job.name)
            else:
                totals.add(job, output)
                yield from _report(job, output)
            progress.advance()
    yield totals.summary()
    if totals.failed:
        raise LicError(f"{len(totals.failed)} of {count} files failed: {', '.join(totals.failed)}")
