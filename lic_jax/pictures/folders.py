"""Lists the files below a folder."""

from __future__ import annotations

import os
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from lic_jax import files
from lic_jax.errors import LicError, reason
from lic_jax.pictures import formats


class Listing(NamedTuple):
    """What a walk through a folder found."""

    files: list[Path]  # Sorted.
    repeated: list[Path]  # Links to folders that are listed already.
    unreadable: dict[Path, str]  # Folders, with the cause.


def walk(folder: files.PathLike, hidden: bool) -> Listing:
    """Lists a folder's tree through links, with names that start with a dot only if `hidden`."""
    if not os.path.isdir(folder):
        problem = "is not a folder" if os.path.exists(folder) else "does not exist"
        raise LicError(f"{folder} {problem}")
    listing, visited = Listing([], [], {}), set()

    def note(error: OSError) -> None:
        listing.unreadable[Path(error.filename)] = reason(error)

    for parent, folders, names in os.walk(folder, onerror=note, followlinks=True):
        visited.add(os.path.realpath(parent))
        folders[:] = sorted(name for name in folders if hidden or name[0] != ".")
        for name in list(folders):
            if os.path.islink(path := Path(parent, name)) and os.path.realpath(path) in visited:
                listing.repeated.append(path)
                folders.remove(name)
        listing.files.extend(Path(parent, name) for name in names if hidden or name[0] != ".")
    listing.files.sort()
    return listing


def find(folder: files.PathLike, suffixes: Collection[str] = formats.SUFFIXES) -> list[Path]:
    """All files below `folder` with one of the suffixes, sorted, hidden ones left out."""
    listing = walk(folder, hidden=False)
    found = [path for path in listing.files if path.suffix.lower() in suffixes]
    if not found:
        raise LicError(f"the folder {folder} is empty: no file in it ends in {', '.join(suffixes)}")
    return found
