"""The stored files must decode in every later release, and on any machine."""

import json
import platform
import shutil
import sys

import jax
import numpy as np
import pytest

import reference_decoder
import support
from lic_jax import LicError, methods
from lic_jax.bitstream import migrations, model_format
from lic_jax.codec import model_file, shipped
from lic_jax.entropy.exact import ExactNetwork
from lic_jax.methods.experiment import configure
from lic_jax.nn.estimate import FloatNetwork
from lic_jax.pictures import images
from lic_jax.training import plan
from lic_jax.training.request import RunRequest
from support import FIXTURES, pipeline, stored

STORED = (*methods.NAMES, *support.REVISED)
DECODE = """
import os, sys
if "ONE_CORE" in os.environ and hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import lic_jax, numpy
from pathlib import Path
for model in map(Path, sys.argv[2:]):
    codec = lic_jax.load(model if model.exists() else model.stem, range_coder="builtin")
    pixels = codec.decompress(model.with_suffix(".lic").read_bytes())
    numpy.save(Path(sys.argv[1], model.stem), pixels)
assert "tensorflow" not in sys.modules
from lic_jax.native import compiler, gather_dot
assembly = compiler.assembly(gather_dot.llvm_ir(gather_dot.panel_width()))
print(next((name for name in ("zmm", "ymm", "xmm") if name in assembly), None))
"""


def assert_stored_pixels(method, pixels):
    """Decoding itself checks the latents, against the checksum in the file."""
    expected = images.read(FIXTURES / f"{method}.png").pixels
    assert abs(pixels.astype(int) - expected).max() <= (0 if method.startswith("pyramid") else 1)


@pytest.mark.parametrize(
    "method", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in STORED]
)
def test_a_stored_file_decodes(method):
    data = (FIXTURES / f"{method}.lic").read_bytes()
    assert_stored_pixels(method, pipeline(stored(method)).decode(data).pixels)


# The files were made on jax 0.5.3 with AVX-512, and CI also runs this on the latest JAX.
@pytest.mark.slow
@pytest.mark.parametrize(
    "env",
    [
        {
            "XLA_FLAGS": support.xla_flags(8, "--xla_cpu_max_isa=SSE4_2"),
            "NUMBA_CPU_NAME": "nehalem",
        },
        {"XLA_FLAGS": "--xla_cpu_max_isa=AVX2", "ONE_CORE": "1", "NUMBA_CPU_NAME": "haswell"},
        {"JAX_DISABLE_JIT": "1"},
    ],
    ids=["sse4-eight-devices", "avx2-one-thread-optimised", "no-jit"],
)
def test_stored_files_decode_on_another_machine(env, tmp_path):
    if "NUMBA_CPU_NAME" in env and platform.machine() != "x86_64":
        pytest.skip("these instruction sets are x86-64's")
    env = env | {"NUMBA_CPU_FEATURES": ""} if "NUMBA_CPU_NAME" in env else env
    names = *methods.NAMES, "pyramid-1", "pyramid-2"
    registers = support.run(sys.executable, "-c", DECODE, tmp_path, *map(stored, names), env=env)
    widest = {"nehalem": "xmm", "haswell": "ymm"}.get(env.get("NUMBA_CPU_NAME"))
    assert widest in (None, registers.strip())
    for method in names:
        assert_stored_pixels(method, np.load(tmp_path / f"{method}.npy"))


@pytest.mark.parametrize("method", ["asymmetric", "mbt2018"])
def test_the_float_path_slightly_perturbed_breaks_decoding(method, monkeypatch):
    coding, error = pipeline(stored(method)), 0.0
    style, apply = coding.exported.module.base_style, jax.jit(FloatNetwork.apply, static_argnums=0)

    def in_float(network, *inputs):
        x, module = np.concatenate(inputs, axis=-1), FloatNetwork(network._layers, style)
        return np.asarray(apply(module, {"params": network._params}, x)) * np.float32(1 + error)

    exact = ExactNetwork.__call__
    monkeypatch.setattr(
        ExactNetwork, "__call__", lambda n, *x: (exact if n._name == "head" else in_float)(n, *x)
    )
    data = coding.encode(images.Picture(support.photo(256, 256))).data
    coding.decode(data)
    error = 1e-5
    with pytest.raises(LicError, match="latents differ"):
        coding.decode(data)


@pytest.mark.parametrize("method", [name for name in STORED if name not in ("resgdn", "pyramid")])
def test_a_decoder_written_from_the_docs_gets_the_same_latents(method):
    coding, data = pipeline(stored(method)), (FIXTURES / f"{method}.lic").read_bytes()
    found = reference_decoder.latents(stored(method), data)
    np.testing.assert_array_equal(found / 4096, coding.read_streams(data).y_hat[0])


def test_one_model_always_gives_the_same_bytes():
    tensors = {"params/a": np.ones(3, np.float32), "tables/b": np.ones(2, np.int32)}
    assert len({model_format.pack({"step": 1}, tensors)[0] for _ in range(20)}) == 1


@pytest.mark.parametrize("name", ["workdir", "workdir_2"])
def test_a_stored_workdir_exports_and_resumes(name, cli, photos, tmp_path):
    workdir = shutil.copytree(FIXTURES / name, tmp_path / "run")
    cli("export", workdir=workdir, output=tmp_path / "m").ok()
    assert json.loads(cli("info", tmp_path / "m", "--json").out)["step"] == 2
    flags = {"method": "adaptive", "size": "tiny", "set": ["channels=2", "ema=0.9"]}
    cli("train", "--accept_new_data", workdir=workdir, train_data=photos, steps=3, **flags).ok()
    assert [line["step"] for line in support.metrics_of(workdir)] == [2, 3]


@pytest.mark.parametrize("method", STORED)
def test_an_old_model_gets_every_setting_and_keeps_its_fingerprint(method):
    model = pipeline(stored(method)).exported
    assert model.version == 1 and model.config.keys() == {*model.module.config.names()}
    assert model.fingerprint == (FIXTURES / f"{method}.lic").read_bytes()[5:9]


def test_a_users_subclass_is_migrated_like_its_paper():
    config = model_format.read(stored("dual_branch")).config
    assert config.pop("slim") is False
    assert migrations.config(config, "Mine", 1)["slim"] is False
    assert migrations.config({"width": 3}, "Mine", 1) == {"width": 3}


def test_a_resgdn_without_a_rate_weight_has_none_and_a_stored_one_stays():
    config = model_format.read(stored("resgdn")).config
    assert config.pop("rate_weight") == 0
    assert migrations.config(config, "resgdn", 1)["rate_weight"] == 0
    assert migrations.config(config | {"rate_weight": 0.1}, "resgdn", 1)["rate_weight"] == 0.1


def test_exporting_again_leaves_an_older_file_of_the_same_model(tmp_path):
    """Its .lic files name its digest, which covers the format's version."""
    path = shutil.copy(stored("adaptive"), tmp_path)
    old = model_file.read(path)
    model_file.write(path, old.method, old.module, old.params, old.lmbda, old.step, "float16")
    assert model_file.read(path).digest == old.digest
    model_file.write(path, old.method, old.module, old.params, old.lmbda, old.step + 1)
    new = model_file.read(path)
    assert (new.version, new.step, new.module) == (2, old.step + 1, old.module)


def test_an_old_run_keeps_the_preset_of_its_time(tmp_path):
    method = "adaptive"
    old = configure(method, "small", batch_size=8, crop_size=64, learning_rate=2e-3, lapped=False)
    workdir = shutil.copytree(FIXTURES / "workdir", tmp_path / "run")
    record = json.loads((workdir / "run.json").read_text())
    record |= old.to_dict()
    for name in "lapped", "lmbda_range", "gains", "mse_share":  # Version 1 could lack these.
        del record["config"][name]
    (workdir / "run.json").write_text(json.dumps(record))
    assert plan.single_job(RunRequest(method, "small"), workdir).experiment == old
    fresh = RunRequest(method, "small", init_from=str(workdir)).new()
    assert fresh.recipe == configure(method, "small", learning_rate=4e-4).recipe != old.recipe


def test_a_stored_result_opens(cli):
    table = json.loads(cli("compare", FIXTURES / "result.json", "--json").ok().out)
    assert table["JPEG"]["origin"] == "measured" and table["JPEG"]["bd_rate"] == 0


@pytest.mark.slow
def test_a_damaged_or_unwritable_cache_only_costs_time(tmp_path):
    def decode(cache):
        env = {"LIC_JAX_CACHE": str(cache), "JAX_COMPILATION_CACHE_DIR": str(cache / "xla")}
        flags = {"model": stored("adaptive"), "range_coder": "builtin", "force": True}
        argv = support.argv("decompress", FIXTURES / "adaptive.lic", tmp_path / "a.png", **flags)
        support.run(sys.executable, "-m", "lic_jax", *argv, env=env)
        assert_stored_pixels("adaptive", images.read(tmp_path / "a.png").pixels)

    decode(tmp_path / "cache")
    entries = [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]
    assert len(entries) > 3
    for path in entries:
        path.write_bytes(path.read_bytes()[:-20] + bytes(9))
    decode(tmp_path / "cache")
    decode(tmp_path / "a.png" / "not a folder")


def test_int8_shrinks_a_model_and_keeps_each_weight_within_half_a_step(tmp_path):
    old, path = model_file.read("compact-1"), tmp_path / "small.safetensors"
    model_file.write(path, old.method, old.module, old.params, old.lmbda, old.step, "int8")
    assert path.stat().st_size < 0.8 * shipped.path_of("compact-1").stat().st_size
    new = model_file.read(path)
    for before, after in zip(*map(jax.tree.leaves, (old.params, new.params)), strict=True):
        largest = abs(before).reshape(-1, before.shape[-1]).max(0)
        assert (abs(after - before) <= largest / 253).all()
    with pytest.raises(ValueError, match="lacks a scale"):
        model_format.nested({"params/kernel": np.zeros((2, 3), np.int8)})
