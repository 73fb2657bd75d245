"""Damaged .lic files and models. LIC_JAX_FUZZ=N makes the fuzzing N times as long."""

import contextlib
import dataclasses
import json
import tracemalloc
import zlib

import numpy as np
import pytest
import safetensors.numpy

import lic_jax
from lic_jax import LicError, methods
from lic_jax.bitstream import container, model_format
from lic_jax.codec import codec, model_file
from lic_jax.codec.rate_control import Request
from lic_jax.pictures.picture import Metadata, Picture
from lic_jax.pyramid.integer import level
from lic_jax.pyramid.integer.stream import crc_after_zeros
from support import FIXTURES, mutations, needs_tfc, photo, pipeline, stored

pytestmark = pytest.mark.one_jax

GOOD = stored("asymmetric").with_suffix(".lic").read_bytes()


def edited(**fields):
    return container.pack(dataclasses.replace(container.unpack(GOOD), **fields))


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "empty"),
        (GOOD[:2], "truncated"),
        (GOOD[:-1], "truncated"),
        (GOOD[:50] + bytes([GOOD[50] ^ 1]) + GOOD[51:], "checksum does not match"),
        (GOOD + b"\n", "follow its end"),
        (b"\x89PNG\r\n", "not a .lic file"),
        (b"LIC\x04" + GOOD[4:], "version 4, newer"),
        (stored("backproj").with_suffix(".lic").read_bytes(), "wrong model"),
        (edited(width=2**30, height=2**30), "--max_pixels"),
        (edited(width=2**27, height=1), "--max_pixels"),
        (edited(latent_crc=0), "latents differ"),
        (edited(streams=()), "lacks the stream"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_kind_of_damage_has_its_own_line_and_no_output(data, words, cli, tmp_path):
    (file := tmp_path / "a.lic").write_bytes(data)
    flags = {"model": stored("asymmetric"), "range_coder": "builtin"}
    result = cli("decompress", file, tmp_path / "a.png", **flags).fails("a.lic", words)
    assert len(result.err.splitlines()) == 1 and list(tmp_path.iterdir()) == [file]


def rewrite(path, change):
    """A stored model after change(fields, tensors), with a valid checksum."""
    tensors = safetensors.numpy.load_file(stored("asymmetric"))
    with safetensors.safe_open(stored("asymmetric"), "numpy") as file:
        fields = json.loads(file.metadata()["lic_jax"])
    change(fields, tensors)
    text = json.dumps(fields)
    metadata = {"lic_jax": text, "sha256": model_format.digest(text, tensors).hex()}
    safetensors.numpy.save_file(tensors, path, metadata)
    return path


@pytest.mark.parametrize("field", [{"lmbda": 0.5}, {"step": 7}])
def test_the_same_method_at_another_lambda_or_step_is_the_wrong_model(field, tmp_path):
    with pytest.raises(LicError, match="wrong model"):
        lic_jax.load(rewrite(tmp_path / "m", lambda f, _: f.update(field))).decompress(GOOD)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda _, t: t.pop("params/pqf/bias"), "lacks the parameter pqf/bias"),
        (lambda _, t: t.update({"params/pqf/bias": np.zeros(3, "f")}), "pqf/bias has shape"),
        (lambda _, t: t["params/pqf/bias"].fill(np.nan), "pqf/bias is not finite"),
        (lambda _, t: t.update({"params/more": np.zeros(3, "f")}), "unknown parameter more"),
        (lambda _, t: t.pop("tables/bank"), "lacks the table bank"),
        (lambda f, _: f.update(format=3), "newer"),
        (lambda f, _: f.update(format=2), "lacks the setting"),
        (lambda f, _: f.update(method="os"), "unknown method"),
        (lambda f, _: f["config"].update(channels=10**9), "channels must be"),
    ],
)
def test_a_faulty_model_is_refused_by_name(change, words, tmp_path):
    for _ in range(2):  # Nothing of a failed check is remembered.
        with pytest.raises(LicError, match=words):
            lic_jax.load(rewrite(tmp_path / "m", change))


def test_a_missing_foreign_or_altered_model_is_refused(tmp_path):
    whole, path = stored("adaptive").read_bytes(), tmp_path / "m"
    with pytest.raises(LicError, match="no such file"):
        lic_jax.load(path)
    for data, words in [
        (whole[:-9], "not a whole"),
        (whole[:-99] + bytes([whole[-99] ^ 1]) + whole[-98:], "checksum"),
        (safetensors.numpy.save({"x": np.zeros(1)}), "not a lic_jax model"),
    ]:
        path.write_bytes(data)
        with pytest.raises(LicError, match=words):
            lic_jax.load(path)


@pytest.mark.parametrize("engine", ["builtin", pytest.param("tfc", marks=needs_tfc)])
@pytest.mark.parametrize(
    "method", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in methods.NAMES]
)
def test_fuzzed_files_are_refused_or_hold_the_same_latents(method, engine):
    coding = codec.Codec(pipeline(stored(method)).exported, engine, max_pixels=100_000)
    picture = Picture(
        np.dstack([photo(40, 50), np.eye(40, 50, dtype=np.uint8)]), Metadata(b"profile")
    )
    good = coding.encode(picture)
    for body in mutations(good.data[:-4], 100, seed=1):
        if body != good.data[:-4]:
            with pytest.raises(LicError):
                coding.decode(body + good.data[-4:])
        data = body + zlib.crc32(body).to_bytes(4, "big")
        try:
            coding.decode(data)
        except LicError:
            continue
        np.testing.assert_equal(coding.read_streams(data).y_hat, good.coded.y_hat)


def test_fuzzed_models_are_refused_or_work(tmp_path):
    path, whole, refused = tmp_path / "m", stored("asymmetric").read_bytes(), 0
    header = 8 + int.from_bytes(whole[:8], "little")
    for start in mutations(whole[:header], 100, seed=2):
        path.write_bytes(start + whole[header:])
        with contextlib.suppress(LicError):
            assert model_file.read(path).digest == pipeline(stored("asymmetric")).exported.digest

    def change(fields, tensors):
        values = [None, -1, 0, 2**70, 1e999, "x", [], [1] * 99, {}, {"a": 1}, True]
        if (kind := random.integers(8)) < 2:
            target = fields["config"] if kind else fields
            target[random.choice(list(target))] = values[random.integers(len(values))]
        elif kind == 2:
            name = random.choice(sorted(tensors))
            tensors[random.choice([name + "/x", name.rpartition("/")[0]])] = tensors.pop(name)
        else:
            table = tensors[random.choice([n for n in sorted(tensors) if n.startswith("tables")])]
            table[random.integers(len(table))] = random.choice([0, -16, 1, 4096, 2**16, 2**31 - 1])

    y = np.random.default_rng(0).normal(0, 3, (1, 4, 4, 8)).astype(np.float32)
    for seed in mutations(bytes(32), 30, seed=3):
        random = np.random.default_rng([*seed, refused])
        try:
            coder = codec.Codec(
                model_file.read(rewrite(path, change)), "builtin"
            ).coder.payload.coder
        except LicError:
            refused += 1
            continue
        coded = coder.encode(y)
        assert coder.decode(list(coded.streams.values()), y.shape).crc == coded.crc
    assert refused > 10


FILLS = {
    "own": lambda stream: stream,
    "empty": lambda stream: b"",
    "zeros": lambda stream: bytes(10_000),
    "ones": lambda stream: b"\xff" * 10_000,
}


@pytest.mark.parametrize("fill", FILLS)
@pytest.mark.parametrize("name", [*methods.NAMES, "compact-1", "pyramid-1", "pyramid-2"])
def test_a_small_file_that_declares_a_huge_picture_is_refused_in_little_memory(name, fill):
    coding = pipeline(name if "-" in name else stored(name))
    file = container.unpack((FIXTURES / f"{name}.lic").read_bytes())
    kept = int(name in ("asymmetric", "resgdn"))  # Their first stream has a fixed length.
    streams = (*file.streams[:kept], *map(FILLS[fill], file.streams[kept:]))
    file = dataclasses.replace(file, width=15_800, height=15_800, tile=3, streams=streams)
    causes = "too short|does not decode|end in zeros"
    if name == "pyramid-2":  # Only its file has steps.
        causes += "|steps are impossible"
    tracemalloc.start()
    try:
        with pytest.raises(LicError, match=causes):
            coding.decode(container.pack(file))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 250e6


def test_the_crc_after_zeros_is_zlibs():
    random = np.random.default_rng(0)
    for count in [0, 1, 2, *random.integers(1 << 20, size=20).tolist()]:
        crc = int(random.integers(1 << 32))
        assert crc_after_zeros(crc, count) == zlib.crc32(bytes(count), crc)


@pytest.fixture
def levels_decoded(monkeypatch):
    """The shapes of the pyramid's levels that are coded from here on."""
    shapes, code = [], level.IntegerLevel.code

    def counting(self, streams, coarser, points):
        shapes.append(points.shape)
        return code(self, streams, coarser, points)

    monkeypatch.setattr(level.IntegerLevel, "code", counting)
    return shapes


@pytest.mark.parametrize("grey", [0, 128, 255])
def test_a_flat_picture_decodes_and_its_damage_shows_long_before_the_end(grey, levels_decoded):
    coding, pixels = pipeline("pyramid-1"), np.full((200, 700, 3), grey, np.uint8)
    file = container.unpack(coding.encode(Picture(pixels), Request(50)).data)
    assert np.abs(coding.decode(container.pack(file)).pixels - pixels.astype(int)).max() < 8
    # More zeros change nothing, but let the decoder see that nothing else follows.
    padded = dataclasses.replace(file, streams=tuple(s + bytes(99) for s in file.streams))
    coding.read_streams(container.pack(padded))
    levels_decoded.clear()
    with pytest.raises(LicError, match="checksum does not match"):
        coding.decode(container.pack(dataclasses.replace(padded, latent_crc=file.latent_crc ^ 1)))
    assert len(levels_decoded) < 3


def test_streams_of_zeros_with_the_right_checksum_must_still_be_long_enough(levels_decoded):
    file = container.unpack((FIXTURES / "pyramid-1.lic").read_bytes())
    crc = crc_after_zeros(0, 2 * 3 * 8192**2)
    zeros = {"latent_crc": crc, "streams": (bytes(200), bytes(200))}
    with pytest.raises(LicError, match="too short"):
        pipeline("pyramid-1").coder.decode(
            dataclasses.replace(file, width=8192, height=8192, **zeros)
        )
    assert not levels_decoded
