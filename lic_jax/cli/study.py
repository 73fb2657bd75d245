"""The command `study`: from flagfiles, and the flags that win over them, to variants."""

from __future__ import annotations

import dataclasses
import json
import os
import tempfile
from collections.abc import Sequence
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

from lic_jax import files
from lic_jax.cli import command as c
from lic_jax.cli import flagfiles, process, training
from lic_jax.errors import LicError, one_line

if TYPE_CHECKING:
    from lic_jax.workflows.study_plan import Variant

# These hold for a whole study, so a flagfile's own would be wrong for the others.
_SHARED = ("dry_run", "coordinator_address", "num_processes", "process_id")
_PUBLISHED = "published:"


def _read(path: str) -> flagfiles.Flagfile:
    from absl import flags

    values = flags.FlagValues()
    for flag in COMMAND.flags:
        flag.define(flag.name, flag.default, flag.help, flag_values=values, **flag.options)
    return flagfiles.read(path, values)


def _flags(path: str, given: Any) -> Any:
    """A flagfile's flags, under those of the command line."""
    arguments, parsed = _read(path).arguments, list[Any]()
    try:
        dataclasses.replace(COMMAND, run=parsed.append, arguments="")(arguments)
    except LicError as error:
        stray = [argument for argument in arguments if not argument.startswith("-")]
        cause = f"{stray[0]!r} is not a flag" if stray else error
        raise LicError(f"{path}: {cause}") from None
    (own,) = parsed
    for name in _SHARED:
        if own[name].present:
            raise LicError(f"{path}: --{name} holds for all flagfiles: give it on the command line")
    named = [name for name in given if given[name].present and name != "set"]
    if {"lmbda", "lmbdas"} & {*named}:
        own.lmbda = own.lmbdas = None
    for name in c.settings(given.set).keys() & training.SETTING_FLAGS:
        own[name].value = None
    for name in named:
        own[name].value = given[name].value
    own.set = [*(own.set or ()), *(given.set or ())]
    return own


def _names_a_method(flags: Any) -> bool:
    return bool(flags.method or flags.init_from)


def _folder(folder: str, given: Any) -> list[str]:
    """Its flagfiles, after the recipe that they all include."""
    paths = [
        str(path)
        for path in files.children(files.locate(folder))
        if path.suffix == ".flags" and not path.name.startswith(".")
    ]
    includes = {flagfiles.real(p): [*map(flagfiles.real, _read(p).includes)] for p in paths}
    included = dict.fromkeys(name for names in includes.values() for name in names)
    # A file that names no method is only a part of those that include it.
    parts = {name for name in included if not _names_a_method(_flags(name, given))}
    rows = {path: names for path, names in includes.items() if path not in parts}
    if not rows:
        raise LicError(f"the folder {folder} has no .flags files")
    recipes = [
        name
        for name in included
        if name not in parts and all(name in (path, *names) for path, names in rows.items())
    ]
    return [*recipes, *(path for path in paths if flagfiles.real(path) in rows)]


def _paths(sources: Sequence[str], given: Any) -> list[str]:
    found: dict[str, str] = {}
    for source in map(os.path.expanduser, sources):
        for path in _folder(source, given) if files.locate(source).is_dir() else [source]:
            found.setdefault(flagfiles.real(path), path)
    return list(found.values())


def _names(paths: list[str]) -> list[str]:
    """Each file's stem, after as many of its folders as tell it from the others."""
    parts = [
        (*path.parent.parts[1:], path.stem) for path in map(PurePath, map(os.path.abspath, paths))
    ]
    depths = [1] * len(paths)
    for _ in range(max(map(len, parts))):
        names = ["-".join(p[-depth:]).lstrip(".") for p, depth in zip(parts, depths, strict=True)]
        folded = [name.casefold() for name in names]  # They become folders, on any disk.
        clashes = [i for i, name in enumerate(folded) if not name or folded.count(name) > 1]
        if not clashes:
            return names
        for index in clashes:
            depths[index] += 1
    raise LicError(f"{' and '.join(paths[i] for i in clashes)} have one name: rename one")


def _variant(name: str, path: str, flags: Any) -> Variant:
    from lic_jax.workflows.study_plan import Variant

    try:
        if not _names_a_method(flags):
            raise LicError("it needs --method or --init_from")
        if not flags.train_data:
            raise LicError("it needs --train_data")
        if flags.lmbdas and flags.lmbda is not None:
            raise LicError("it has both --lmbda and --lmbdas")
        lmbdas: Sequence[float | None] = [flags.lmbda]
        if flags.lmbdas:
            lmbdas = sorted(set(c.numbers("lmbdas", flags.lmbdas)))
        asked = training.request(flags, lmbdas[0]).new()
        settings, free = c.settings(flags.set), asked.config.coding_only
        flags.set = [f"{key}={value}" for key, value in settings.items() if key not in free]
        requests = [training.request(flags, lmbda) for lmbda in lmbdas]
        trained = [request.new() for request in requests]
    except LicError as error:
        raise LicError(f"{path}: {error}") from None
    quoted = [line for line in _read(path).comments if line.lower().startswith(_PUBLISHED)]
    return Variant(
        name,
        requests,
        trained,
        {key: asked.settings()[key] for key in settings if key in free},
        flags.train_data,
        training.options(flags),
        one_line(" ".join(line[len(_PUBLISHED) :].strip() for line in quoted)),
    )


def _study(flags: Any, *sources: str) -> None:
    for needed in () if flags.dry_run else ("workdir", "eval_data"):
        if not flags[needed].value:
            raise LicError(f"study needs --{needed}")
    paths = _paths(sources, flags)
    each = [_flags(path, flags) for path in paths]
    if any(own.deterministic for own in each):
        process.make_deterministic()
    training.connect(flags)
    variants = [_variant(*row) for row in zip(_names(paths), paths, each, strict=True)]
    from lic_jax.training import hosts
    from lic_jax.workflows import study

    if not flags.dry_run:
        for text in study.run(variants, flags.eval_data, flags.workdir):
            print(text, flush=True)
        return
    with tempfile.TemporaryDirectory() as empty:
        report = study.measure(variants, flags.eval_data, flags.workdir or empty)
    if hosts.is_primary():
        print(json.dumps(report, indent=1))


_HELP = {
    "workdir": "The folder of the study, local or gs://. Launching again resumes it.",
    "eval_data": "The images of the table: a folder or tfds:NAME[:SPLIT].",
}
COMMAND = c.Command(
    "study",
    "Trains, exports and evaluates each flagfile, and tabulates them. Flags here win over theirs.",
    _study,
    [
        dataclasses.replace(flag, required=False, help=_HELP.get(flag.name, flag.help))
        for flag in (*training.RUN_FLAGS, training.LMBDA, training.LMBDAS)
    ],
    "FLAGFILE|FOLDER...",
)
