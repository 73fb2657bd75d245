import functools
import gc
import os
import signal
import sys
import tempfile
from pathlib import Path

import filelock
import fsspec
import pytest

# All of this comes before JAX is imported. The workers and child processes inherit it.
if "LIC_JAX_TEST_FOLDER" not in os.environ:
    _folder = tempfile.TemporaryDirectory(prefix="lic_jax_tests_")
    os.environ["LIC_JAX_TEST_FOLDER"] = _folder.name
FOLDER = Path(os.environ["LIC_JAX_TEST_FOLDER"])
os.environ.setdefault("LIC_JAX_CACHE", str(FOLDER / "cache"))
os.environ["JAX_PLATFORMS"] = "cpu"

import buckets  # noqa: E402
import support  # noqa: E402
from lic_jax.cli import main, process  # noqa: E402

os.environ["XLA_FLAGS"] = support.xla_flags(devices=4)
process.prepare()
# A shell makes its background jobs ignore Ctrl-C, which some tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)
# No test can reach a real bucket, or look for credentials.
os.environ["EPATH_USE_TF"] = "false"
for protocol in "gs", "gcs":
    fsspec.register_implementation(protocol, buckets.InMemory, clobber=True)


@pytest.fixture(autouse=True)
def room_for_programs():
    """JAX keeps its programs mapped, and crashes at Linux's limit of 65,530 mappings."""
    if support.mappings() > 30_000:
        sys.modules["jax"].clear_caches()
        gc.collect()


def once(name, make):
    """Makes FOLDER/name once for all workers."""
    path, done = FOLDER / name, FOLDER / f"{name}.done"
    with filelock.FileLock(FOLDER / f"{name}.lock"):
        if not done.exists():
            make(path)
            done.touch()
    return path


@pytest.fixture(scope="session")
def photos():
    return once("photos", support.write_photos)


@pytest.fixture(scope="session")
def trained(photos):
    """The workdir of a method's tiny run, which also holds model.safetensors."""

    def make(method, path):
        flags = [f"--method={method}", f"--train_data={photos}", *support.TRAIN_FLAGS]
        # Rounded side information starts as all zeros, which teach the next layer nothing.
        flags += ["--set=quantizer=noise"] if method in ("dual_branch", "compact", "elic") else []
        flags += ["--steps=16", "--log_every=4"] if method in ("resgdn", "backproj") else []
        # Unoptimised code is slow, so the dearest methods take smaller batches.
        batches = {"resgdn": 2, "backproj": 4, "dual_branch": 4, "cheng2020": 4, "pyramid": 4}
        flags += [f"--batch_size={batches[method]}"] if method in batches else []
        # compact's scales take longer to reach the size of its unnormalised latents.
        flags += ["--steps=100"] if method == "compact" else []
        assert main.run(["train", f"--workdir={path}", *flags]) == 0
        assert main.run(["export", f"--workdir={path}", f"--output={path}/model.safetensors"]) == 0

    return lambda method: once(f"run_{method}", functools.partial(make, method))


@pytest.fixture
def bucket(tmp_path, monkeypatch):
    """The objects of gs://, by their names. A path taken for a local one would land in tmp_path."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(buckets.InMemory, "objects", {})
    yield buckets.InMemory.objects
    assert not list(tmp_path.glob("*:"))


@pytest.fixture
def cli(capsys):
    """Runs a command in this process. Keywords become flags."""

    def run(*arguments, **flags):
        capsys.readouterr()
        code = main.run(support.argv(*arguments, **flags))
        return support.Result(code, *capsys.readouterr())

    return run
