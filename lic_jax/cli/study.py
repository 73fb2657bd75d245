"""The command `study`: from flagfiles, and the flags that win over them, to variants."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Sequence
from pathlib import PurePath
from typing import TYPE_CHECKING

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


def _flags(path: str, given: c.Flags) -> c.Flags:
    """A flagfile's flags, under those of the command line."""
    arguments = _read(path).arguments
    parsed: list[c.Flags] = []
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
        own["lmbda"].value = own["lmbdas"].value = None
    for name in c.settings(given.set).keys() & training.SETTING_FLAGS:
        own[name].value = None
    for name in named:
        own[name].value = given[name].value
    own["set"].value = [*(own.set or ()), *(given.set or ())]
    return own


def _names_a_method(flags: c.Flags) -> bool:
    return bool(flags.method or flags.init_from)


def _folder(folder: str, given: c.Flags) -> list[str]:
    """A folder's flagfiles, after the recipe that they all include."""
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


def _paths(sources: Sequence[str], given: c.Flags) -> list[str]:
    """The flagfiles that the arguments name, each once."""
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


def _variant(name: str, path: str, flags: c.Flags) -> Variant:
    """What a flagfile asks for. Settings that only coding reads are left to the export."""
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
        settings, coding_only = c.settings(flags.set), asked.config.coding_only
        flags["set"].value = [
            f"{key}={value}" for key, value in settings.items() if key not in coding_only
        ]
        requests = [training.request(flags, lmbda) for lmbda in lmbdas]
        trained = [request.new() for request in requests]
    except LicError as error:
        raise LicError(f"{path}: {error}") from None
    quoted = [line for line in _read(path).comments if line.lower().startswith(_PUBLISHED)]
    return Variant(
        name=name,
        requests=requests,
        experiments=trained,
        switches={key: asked.settings()[key] for key in settings if key in coding_only},
        train_data=flags.train_data,
        options=training.options(flags),
        published=one_line(" ".join(line[len(_PUBLISHED) :].strip() for line in quoted)),
    )


def _study(flags: c.Flags, *sources: str) -> None:
    for needed in () if flags.dry_run else ("workdir", "eval_data"):
        if not flags[needed].value:
            raise LicError(f"study needs --{needed}")
    paths = _paths(sources, flags)
    each = [_flags(path, flags) for path in paths]
    if any(own.deterministic for own in each):
        process.make_deterministic()
    training.connect(flags)
    variants = [_variant(*row) for row in zip(_names(paths), paths, each, strict=True)]
    from lic_jax.workflows import study

    with training.workdir_or_empty(flags) as workdir:
        if flags.dry_run:
            training.print_report(study.measure(variants, flags.eval_data, workdir).to_json())
        else:
            for text in study.run(variants, flags.eval_data, workdir):
                print(text, flush=True)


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
