"""Files on a disk or in a bucket.

Nothing is half written, and a failure names the file. It is never taken for a file's absence.
"""

from __future__ import annotations

import contextlib
import errno
import functools
import json
import os
import re
import shutil
import stat
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, ParamSpec, TypeVar, cast

from lic_jax.errors import LicError, reason

if TYPE_CHECKING:
    import fsspec

PathLike = str | os.PathLike[str]
JsonValue = Any  # What `json.loads` gives. Its reader checks the form.
JsonObject = dict[str, JsonValue]
P = ParamSpec("P")
T = TypeVar("T")

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
RETRY_SECONDS = (0.2, 1.0, 4.0)
# Of a disk's errors only these can pass, and of a bucket's all but the next.
_PASSING = (errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.EAGAIN, errno.EBUSY, errno.EMFILE)
_LASTING = (FileNotFoundError, PermissionError, ImportError)


class StorageError(LicError):
    """A disk or a bucket could not do what was asked. It says nothing of a file's content."""


class DiskFull(StorageError):
    """The disk, or the user's quota on it, has no room left."""


class Unavailable(StorageError):
    """A failure of the storage that may pass."""


class Missing(StorageError):
    """The storage answered that there is no such file."""


def in_bucket(path: PathLike) -> bool:
    """Whether a path is one of Google Cloud Storage."""
    return os.fspath(path).startswith("gs://")


def locate(path: PathLike) -> Path:
    """A local or gs:// path. Use it in place of `Path`, which takes gs://bucket for a folder."""
    name = os.fspath(path)
    if in_bucket(name):
        bucket, *parts = name.removeprefix("gs://").split("/")
        return _bucket(bucket).joinpath(*parts)
    if scheme := re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", name):
        raise LicError(
            f"cannot use {name}: {scheme[0]}/ is not supported here. "
            "Workdirs, data, models and results take local and gs:// paths"
        )
    return Path(name)


@functools.cache
def _bucket(name: str) -> Path:
    """The root of a bucket, once that has answered."""
    from etils.epath.gpath import PosixGPath

    class BucketPath(PosixGPath):
        """fsspec answers these questions with False when a request fails."""

        def exists(self) -> bool:
            return kind(self) is not None

        def is_dir(self) -> bool:
            return kind(self) == "folder"

        def is_file(self) -> bool:
            return kind(self) == "file"

        def __reduce__(self) -> tuple[Callable[[str], Path], tuple[str]]:
            return locate, (str(self),)

    if not name:
        raise LicError("gs:// must be followed by the name of a bucket")
    _reach(f"gs://{name}")
    return cast(Path, BucketPath(f"gs://{name}"))


def _client() -> fsspec.AbstractFileSystem:
    import fsspec

    # A kept listing would hide what another process has done since.
    return fsspec.filesystem("gs", use_listings_cache=False)


def _classify(error: Exception, of_bucket: bool) -> type[StorageError]:
    number = getattr(error, "errno", None)
    if isinstance(error, FileNotFoundError):
        return Missing
    if number in (errno.ENOSPC, errno.EDQUOT):
        return DiskFull
    may_pass = not isinstance(error, _LASTING) if of_bucket else number in _PASSING
    return Unavailable if may_pass else StorageError


@contextlib.contextmanager
def reporting(action: str, path: PathLike) -> Iterator[None]:
    """Turns a failure of the storage into "cannot ACTION PATH: why"."""
    expected = Exception if in_bucket(path) else OSError  # A bucket's client has no base error.
    try:
        yield
    except LicError:
        raise
    except expected as error:
        failure = _classify(error, in_bucket(path))
        cause = "no such file or directory" if failure is Missing else reason(error)
        raise failure(f"cannot {action} {path}: {cause}") from None


def retried(action: Callable[P, T]) -> Callable[P, T]:
    """Repeats an action for a few seconds while it raises `Unavailable`."""

    @functools.wraps(action)
    def attempts(*arguments: P.args, **keywords: P.kwargs) -> T:
        for pause in RETRY_SECONDS:
            try:
                return action(*arguments, **keywords)
            except Unavailable:
                time.sleep(pause)
        return action(*arguments, **keywords)

    return attempts


@retried
def _reach(bucket: str) -> None:
    """Missing credentials or packages show here, before any work."""
    with reporting("reach", bucket):
        _client().exists(bucket)


@retried
def kind(path: PathLike) -> Literal["file", "folder"] | None:
    """What is at a path, or None if nothing is."""
    with reporting("look for", path):
        try:
            if in_bucket(path):
                is_folder = _client().info(os.fspath(path))["type"] == "directory"
            else:
                is_folder = stat.S_ISDIR(os.stat(path).st_mode)
        except (FileNotFoundError, NotADirectoryError):
            return None
    return "folder" if is_folder else "file"


@retried
def is_link(path: Path) -> bool:
    """Whether a path on a disk is a symbolic link."""
    with reporting("look for", path), contextlib.suppress(FileNotFoundError):
        return stat.S_ISLNK(os.lstat(path).st_mode)
    return False


def read_bytes(path: PathLike) -> bytes:
    """A file's bytes, in one attempt. Who has no way of waiting uses `retried(read_bytes)`."""
    source = locate(path)
    with reporting("read", path):
        return _client().cat_file(str(source)) if in_bucket(source) else source.read_bytes()


@retried
def read_start(path: Path, count: int) -> bytes:
    """At most the first `count` bytes of a file."""
    with reporting("read", path):
        opener = _client().open if in_bucket(path) else open
        with opener(str(path), "rb") as file:
            return file.read(count)


def read_if_present(path: PathLike) -> bytes | None:
    """A file's bytes, or None if there is no such file."""
    try:
        return retried(read_bytes)(path)
    except Missing:
        return None


def read_text(path: PathLike) -> str:
    """A text file, in one of the encodings that editors and spreadsheets save."""
    import chardet

    data = retried(read_bytes)(path)
    try:
        return data.decode(str(chardet.detect(data, include_encodings=_ENCODINGS)["encoding"]))
    except (LookupError, UnicodeError):
        raise LicError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252") from None


def read_json(path: PathLike) -> JsonValue:
    """The value that a JSON file holds."""
    try:
        return json.loads(retried(read_bytes)(path))
    except (ValueError, RecursionError) as error:
        raise LicError(f"{path} is not valid JSON: {reason(error)}") from None


@retried
def write_bytes(
    path: PathLike,
    data: bytes,
    *,
    durable: bool = True,
    mode: int | None = None,
    mtime_ns: int | None = None,
) -> None:
    """Writes under a temporary name, then renames. Creates folders.

    Without `mode`, a file that is replaced keeps its own. A bucket ignores `mode` and `mtime_ns`.
    """
    target = locate(path)
    with reporting("write", path):
        if in_bucket(target):  # An object appears only when it is whole.
            _client().pipe_file(str(target), data)
            return
        temporary = target.parent / f".{os.urandom(8).hex()}.tmp"
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            if mode is None:
                with contextlib.suppress(FileNotFoundError):
                    mode = target.stat().st_mode & 0o777
            # Made with its mode, so that a private file is never open to others.
            opener = functools.partial(os.open, mode=0o666 if mode is None else mode)
            with open(temporary, "xb", opener=opener) as file:
                if mode is not None:  # The umask may have taken bits away.
                    with contextlib.suppress(OSError):  # A disk without modes.
                        temporary.chmod(mode)
                file.write(data)
                file.flush()
                if durable:
                    os.fsync(file.fileno())
            if mtime_ns is not None:
                with contextlib.suppress(PermissionError):  # A disk that sets times itself.
                    os.utime(temporary, ns=(mtime_ns, mtime_ns))
            os.replace(temporary, target)
        finally:
            with contextlib.suppress(OSError):
                temporary.unlink()


@retried
def make_folder(path: Path) -> None:
    """Makes a folder on a disk, with its parents."""
    with reporting("make the folder", path):
        path.mkdir(parents=True, exist_ok=True)


@retried
def append(path: Path, data: bytes, size: int) -> None:
    """Adds to a file of `size` bytes on a disk, in place of what a failed attempt has left."""
    with reporting("write", path):
        if not size:
            path.parent.mkdir(exist_ok=True)
        with open(path, "ab") as file:
            if file.tell() > size:
                file.truncate(size)
            file.write(data)


def write_json(path: PathLike, value: JsonValue) -> None:
    """Writes a value as indented JSON, like `write_bytes`."""
    write_bytes(path, (json.dumps(value, indent=1, allow_nan=False) + "\n").encode())


def check_version(what: object, found: object, supported: int) -> None:
    """Refuses a stored format that this release cannot read."""
    if not isinstance(found, int) or found < 1:
        raise LicError(f"{what} has no valid format version")
    if found > supported:
        raise LicError(
            f"{what} has format version {found}, newer than this release's {supported}: "
            "upgrade lic_jax"
        )


def starts_with(path: PathLike, prefix: bytes) -> bool:
    """Whether a file can be read, and starts with these bytes."""
    with contextlib.suppress(OSError), locate(path).open("rb") as file:
        return file.read(len(prefix)) == prefix
    return False


@retried
def _listing(folder: Path) -> dict[Path, bool]:
    """A bucket's entries in a folder, and whether each is a folder."""
    with reporting("list", folder):
        try:
            entries = _client().ls(str(folder), detail=True)
        except FileNotFoundError:
            return {}
    prefix = str(folder).removeprefix("gs://") + "/"
    is_folder = {entry["name"].rstrip("/"): entry["type"] == "directory" for entry in entries}
    # The listing of a file is itself, and that of a folder may have its own placeholder.
    inside = (name for name in is_folder if name.startswith(prefix))
    return {folder / name.removeprefix(prefix): is_folder[name] for name in inside}


@retried
def _scan(folder: Path) -> list[Path]:
    with reporting("list", folder):
        try:
            return [folder / name for name in os.listdir(folder)]
        except (FileNotFoundError, NotADirectoryError):
            return []


def children(folder: Path) -> list[Path]:
    """The sorted entries of a folder, or none if there is no such folder."""
    return sorted(_listing(folder) if in_bucket(folder) else _scan(folder))


def below(folder: Path) -> Iterator[Path]:
    """All files in and below a folder, hidden ones left out."""
    if in_bucket(folder):
        entries = _listing(folder)
    else:
        entries = {path: kind(path) == "folder" for path in _scan(folder)}
    for path, is_folder in sorted(entries.items()):
        if not path.name.startswith("."):
            yield from below(path) if is_folder else [path]


def copy(source: Path, target: Path, *, durable: bool = True) -> None:
    """Copies a file, from and to a disk or a bucket."""
    write_bytes(target, retried(read_bytes)(source), durable=durable)


def copy_folder(source: Path, target: Path, *, durable: bool = True, last: str = "") -> None:
    """Copies all files below a folder. Those named `last` appear after all others."""
    for file in sorted(below(source), key=lambda file: file.name == last):
        copy(file, target.joinpath(*file.parts[len(source.parts) :]), durable=durable)


@retried
def rename_folder(source: Path, target: Path) -> None:
    """Renames a folder on a disk. Once this returns, the new name outlasts a power cut."""
    with reporting("write", target):
        if kind(source):  # Else an attempt before has got this far.
            os.replace(source, target)
        if os.name == "nt":  # Windows cannot open a folder.
            return
        descriptor = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some disks cannot.
                raise
        finally:
            os.close(descriptor)


def remove(path: Path) -> None:
    """Removes a file, or a folder with all in it, if it is there. It follows no link."""
    if in_bucket(path) and (entries := _listing(path)):
        for entry, is_folder in entries.items():
            (remove if is_folder else _remove_one)(entry)
        remove_if_empty(path)
    else:
        _remove_one(path)


@retried
def _remove_one(path: Path) -> None:
    with reporting("remove", path), contextlib.suppress(FileNotFoundError):
        if in_bucket(path):
            _client().rm_file(str(path))  # `rm` would take brackets for a pattern.
        elif stat.S_ISDIR(path.lstat().st_mode):
            shutil.rmtree(path)
        else:
            path.unlink()


def remove_if_empty(folder: Path) -> None:
    """Removes an empty folder, if it can. Only a hierarchical bucket has folders of its own."""
    with contextlib.suppress(LicError), reporting("remove", folder):
        if in_bucket(folder):
            _client().rmdir(str(folder))
        else:
            folder.rmdir()


@contextlib.contextmanager
def staging(name: str) -> Iterator[Path]:
    """A free local path for a file or folder, which is gone afterwards.

    Libraries that know only disks work there, and `copy` or `copy_folder` does the transfer.
    """
    with reporting("write in", tempfile.gettempdir()):
        # When a library fails, some of its writes may still be under way.
        folder = tempfile.TemporaryDirectory(prefix="lic_jax_", ignore_cleanup_errors=True)
    with folder:
        yield Path(folder.name, name).absolute()


@contextlib.contextmanager
def on_disk(path: PathLike) -> Iterator[Path]:
    """A file for a library that reads only disks: itself, or a temporary copy."""
    source = locate(path)
    if not in_bucket(source):
        yield source
        return
    with staging(source.name) as local:
        copy(source, local, durable=False)
        yield local
