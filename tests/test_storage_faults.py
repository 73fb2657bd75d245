"""Every file operation of a short run fails in turn, on a disk and in a bucket."""

import builtins
import errno
import hashlib
import io
import os
import shutil

import numpy as np
import pytest
import toy

import buckets
import support
from lic_jax import files
from lic_jax.training import checkpoints
from lic_jax.training.workdir import Workdir

# One failure that is retried; one that outlasts the retries; all from there on, as in a crash; and
# one that is reported although the operation took place.
KINDS = "passes", "lasts", "crash", "after"
CAUSE = "injected fault"


class Faults:
    """Counts the operations below `root`, and fails the one numbered `at`."""

    def __init__(self, monkeypatch, root):
        self.root, self.on_disk = str(root).removeprefix("gs://"), not files.in_bucket(root)
        self.arm(None, None)
        if self.on_disk:
            names = "stat", "lstat", "listdir", "open", "fsync"
            names += "mkdir", "replace", "unlink", "rmdir"
            places = [(builtins, "open"), (io, "open"), *((os, name) for name in names)]
        else:
            places = [(buckets.InMemory, name) for name in ("info", "ls", "cat_file", "pipe_file")]
            places += [(buckets.InMemory, name) for name in ("_open", "rm_file")]
        for owner, name in places:
            monkeypatch.setattr(owner, name, self._wrap(name, getattr(owner, name)))

    def arm(self, at, kind):
        self.at, self.kind, self.log, self._inside = at, kind, [], False

    def _wrap(self, name, real):
        def operation(*arguments, **keywords):
            subject = str(arguments[0 if self.on_disk else 1])
            if self._inside or (self.root not in subject and name != "fsync"):
                return real(*arguments, **keywords)
            number = len(self.log)
            self.log.append(f"{name} {subject}")
            fails = number == self.at or (self.kind == "crash" and number > self.at)
            self._inside = True
            try:
                if not fails or (self.kind == "after" and "open" not in name):
                    result = real(*arguments, **keywords)
            finally:
                self._inside = False
            if fails:
                # fsspec takes an OSError for absence, and gcsfs has errors of other types too.
                plain = self.on_disk or number % 2
                raise OSError(errno.EIO, CAUSE) if plain else RuntimeError(CAUSE)
            return result

        return operation


def remember_orbax(monkeypatch, folder):
    """Orbax takes most of the time, and only ever sees its own temporary folder."""
    encode, decode, decoded = checkpoints._encode, checkpoints._decode, {}

    def cached_encode(local, arrays):
        if not (kept := folder / arrays["digest"].tobytes().hex()).exists():
            encode(kept, arrays)
        shutil.copytree(kept, local)

    def cached_decode(local):
        parts = [(str(p.relative_to(local)), p.read_bytes()) for p in files.below(local)]
        if (key := hashlib.sha256(repr(parts).encode()).digest()) not in decoded:
            decoded[key] = decode(local)
        return dict(decoded[key])

    folder.mkdir()
    monkeypatch.setattr(checkpoints, "_encode", cached_encode)
    monkeypatch.setattr(checkpoints, "_decode", cached_decode)


@pytest.mark.slow
@pytest.mark.parametrize("storage", ["disk", "bucket"])
def test_after_any_failure_the_same_command_ends_like_an_unbroken_run(
    storage, cli, bucket, tmp_path, monkeypatch
):
    toy.install(monkeypatch)
    remember_orbax(monkeypatch, tmp_path / "orbax")
    root = tmp_path / "run[1]" if storage == "disk" else files.locate("gs://b/run[1]")
    photos = support.write_photos(tmp_path / "photos", 2, (72, 72))
    flags = {"method": "mbt2018", "size": "tiny", "train_data": photos, "workdir": root}
    flags |= {"checkpoint_every": 2, "log_every": 2, "keep_checkpoints": 1}
    monkeypatch.setattr(os, "fsync", lambda _: None)  # It still counts, and can fail.
    faults, random = Faults(monkeypatch, root), np.random.default_rng(19)

    def contents():
        return {path: files.read_bytes(path) for path in files.below(root)}

    def outcome():
        saved = checkpoints.restore(root / "checkpoints")
        log = [(line["step"], line["loss"]) for line in support.metrics_of(root)]
        return saved, log, files.read_json(root / "run.json"), files.read_bytes(root / "notes")

    files.write_bytes(root / "notes", b"mine")
    tried = 0
    for done, steps in (0, 2), (2, 4):  # A first launch, and one that resumes and prunes.
        before = contents()
        faults.arm(None, None)
        cli("train", steps=steps, **flags).ok()
        operations = list(faults.log)
        expected = outcome()
        every_kind = int(os.environ.get("LIC_JAX_FUZZ", "1")) > 1
        for at, operation in enumerate(operations):
            for kind in KINDS if every_kind else [random.choice(KINDS)]:
                files.remove(root)
                for path, data in before.items():
                    files.write_bytes(path, data, durable=False)
                pauses = (0,) if kind in ("passes", "after") else ()
                monkeypatch.setattr(files, "RETRY_SECONDS", pauses)
                faults.arm(at, kind)
                result, where = cli("train", steps=steps, **flags), f"{kind} at {operation}"
                tried += len(faults.log) > at
                faults.arm(None, None)
                assert "damaged" not in result.err, where
                assert Workdir(root).newest_step() >= done, where
                if result.code:
                    assert not pauses, f"{where}: {result.err}"
                    result.fails(CAUSE)
                    result = cli("train", steps=steps, **flags).ok()
                assert not done or "resuming" in result.err, where
                np.testing.assert_equal(outcome(), expected, err_msg=where)
    print(f"{tried} failures")
    assert tried > 100
