import collections
import io
import json
import shutil
import socket
import tracemalloc
import zlib
from pathlib import Path

import grain
import numpy as np
import pytest
from PIL import Image

import buckets
import support
from lic_jax import LicError
from lic_jax.data import crops, pool, prepare, sources
from lic_jax.data.augment import augment
from lic_jax.data.crops import Crops
from lic_jax.data.pool import Outage, Pool
from lic_jax.methods.recipe import Recipe
from lic_jax.pictures import images
from lic_jax.training.workdir import Workdir

pytestmark = pytest.mark.one_jax

RECIPE = Recipe(batch_size=4, crop_size=32, flip=True, rotate=True, min_scale=0.5, color_jitter=0.5)
PREPARE = """
import pathlib, sys
import tensorflow_datasets as tfds

tfds.core.utils.gcs_utils._is_gcs_disabled = True

class Pictures(tfds.core.GeneratorBasedBuilder):
    pkg_dir_path = pathlib.Path(sys.argv[0]).parent
    VERSION = tfds.core.Version("1.0.0")

    def _info(self):
        features = tfds.features.FeaturesDict({"image": tfds.features.Image()})
        return tfds.core.DatasetInfo(builder=self, features=features)

    def _split_generators(self, manager):
        paths = sorted(pathlib.Path(sys.argv[1]).iterdir())
        return {"train": self._generate_examples(paths), "test": self._generate_examples(paths[:2])}

    def _generate_examples(self, paths):
        return ((path.name, {"image": path}) for path in paths)

Pictures(data_dir=sys.argv[2], file_format="array_record").download_and_prepare()
"""


def numbered(folder, count, side=8):
    """Image i has the grey value i."""
    folder.mkdir(exist_ok=True)
    for value in range(count):
        Image.new("RGB", (side, side), (value,) * 3).save(folder / f"{value:03}.png")
    return Pool([str(folder)])


def origins(crops, steps):
    batches = crops.batches(0, steps, range(crops.recipe.batch_size), 2)
    return np.array([batch[:, 0, 0, 0] for batch in batches])


@pytest.fixture
def reads(monkeypatch):
    """How often each image has been decoded."""
    counts, read = collections.Counter(), sources.Folder.read

    def counting(self, index):
        counts[index] += 1
        return read(self, index)

    monkeypatch.setattr(sources.Folder, "read", counting)
    return counts


@pytest.fixture
def narrow_windows(monkeypatch):
    monkeypatch.setattr("lic_jax.data.crops._WINDOW_CROPS", 128)


@pytest.mark.parametrize(("count", "per_image"), [(6, 1), (6, 4), (41, 16)])
def test_a_batch_depends_only_on_the_seed_the_step_and_the_index(
    count, per_image, tmp_path, narrow_windows
):
    for seed, pixels in enumerate(np.random.default_rng(0).integers(256, size=(count, 99, 99, 3))):
        Image.fromarray(pixels.astype(np.uint8)).save(tmp_path / f"{seed}.png")
    (tmp_path / "bad.png").write_text("hello")
    crops, cached = (Crops(Pool([str(tmp_path)], mb), RECIPE, per_image) for mb in (0, 9))
    whole = np.stack(list(crops.batches(0, 70, range(4), threads=3)))
    np.testing.assert_array_equal(list(cached.batches(27, 60, [2, 3], 1)), whole[27:60, 2:])
    np.testing.assert_array_equal(crops.batch(33, [3, 0]), whole[33, [3, 0]])
    assert len({crop.tobytes() for batch in whole for crop in batch}) == 280


def test_one_decoding_gives_many_crops_that_are_well_mixed(tmp_path, reads, narrow_windows):
    found = origins(Crops(numbered(tmp_path, 64), Recipe(batch_size=4, crop_size=8), 8), 256)
    assert set(reads.values()) == {2}  # Two epochs.
    for epoch in found.reshape(2, -1):
        assert np.bincount(epoch).tolist() == [8] * 64
    assert all(len(set(batch)) == 4 for batch in found)
    assert len({frozenset(batch) for batch in found}) > 240
    assert set(found[:32].ravel()) != set(found[128:160].ravel())


def test_the_crops_per_image_follow_the_size_of_the_images(tmp_path):
    images_of_64 = numbered(tmp_path, 3, side=64)
    assert [crops.choose_crops_per_image(images_of_64, side) for side in (64, 32, 8)] == [1, 4, 32]


def test_memory_stays_near_one_window(tmp_path, monkeypatch):
    monkeypatch.setattr("lic_jax.data.crops._WINDOW_BYTES", window := 4 << 20)
    crops = Crops(numbered(tmp_path, 168, side=64), Recipe(batch_size=8, crop_size=64), 8)
    tracemalloc.start()
    try:
        collections.deque(crops.batches(0, 250, range(8), 2), maxlen=0)  # Six windows.
        assert tracemalloc.get_traced_memory()[1] < 1.7 * window
    finally:
        tracemalloc.stop()


def test_runs_of_the_first_release_get_the_crops_that_they_got_then(tmp_path):
    for seed in range(5):
        pixels = np.random.default_rng(seed).integers(256, size=(40, 50, 3), dtype=np.uint8)
        Image.fromarray(pixels).save(tmp_path / f"{seed}.png")
    recipe = Recipe(batch_size=4, crop_size=32, flip=True, rotate=True)
    per_image = Workdir(support.FIXTURES / "workdir").history().crops_per_image
    batches = list(Crops(Pool([str(tmp_path)]), recipe, per_image).batches(2, 9, range(4), 2))
    assert zlib.crc32(np.stack(batches)) == 3726431986  # As that release gives it.


def test_each_epoch_takes_every_image_of_nested_folders_once(tmp_path):
    for value in range(8):
        images.write(
            tmp_path / f"{value % 2}/x/{value}.png", images.Picture(np.full((8, 8), value, "B"))
        )
    crops = Crops(Pool([str(tmp_path / "0"), str(tmp_path / "1")]), Recipe(crop_size=8))
    first, second = (crops.batch(step, range(8))[:, 0, 0, 0].tolist() for step in (0, 1))
    assert sorted(first) == sorted(second) == list(range(8)) and first != second


def test_downscaling_spans_its_range():
    ramp = np.broadcast_to(np.arange(200, dtype=np.uint8)[:, None, None], (200, 200, 3))
    recipe, random = Recipe(crop_size=32, min_scale=0.25), np.random.default_rng(0)
    spans = [np.ptp(augment(ramp, recipe, random)) for _ in range(100)]
    assert 31 <= min(spans) < 36 and 110 < max(spans) <= 128


def test_unusable_images_are_named_once_and_skipped(photos, tmp_path, capsys):
    shutil.copy(photos / "0.png", tmp_path / "good.png")
    (tmp_path / "cut.png").write_bytes((photos / "0.png").read_bytes()[:999])
    (tmp_path / "text.jpg").write_text("hello")
    Image.new("RGB", (31, 99)).save(tmp_path / "small.png")
    crops = Crops(Pool([str(tmp_path)]), RECIPE)
    assert all(batch.shape == (4, 32, 32, 3) for batch in crops.batches(0, 5, range(4), 2))
    warnings = capsys.readouterr().err
    assert [warnings.count(name) for name in ("cut.png", "text.jpg", "small.png")] == [1, 1, 1]


def test_a_small_image_costs_no_pass_over_the_data(tmp_path, reads, monkeypatch, capsys):
    monkeypatch.setattr(pool, "_SUBSTITUTES", 60)
    with pytest.raises(LicError, match=r"no readable image .* among 60 tried"):
        crops.choose_crops_per_image(numbered(tmp_path, 200), 16)
    assert reads.total() <= 61 and len(capsys.readouterr().err.splitlines()) == 51


def test_a_short_outage_changes_nothing(tmp_path, monkeypatch):
    folder, recipe = tmp_path / "photos", Recipe(batch_size=4, crop_size=8)
    crops = Crops(numbered(folder, 20), recipe)
    expected = origins(Crops(Pool([str(folder)]), recipe), 10)
    folder.rename(tmp_path / "away")
    pauses = []

    def pause(seconds):
        pauses.append(seconds)
        if len(pauses) == 3:
            (tmp_path / "away").rename(folder)

    monkeypatch.setattr(crops.pool._outage, "wait", pause)
    np.testing.assert_array_equal(
        [b[:, 0, 0, 0] for b in crops.batches(0, 10, range(4), 1)], expected
    )
    assert pauses == [0.5, 1, 2]


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_bytes(b"")])
def test_a_lost_image_comes_back_and_many_lost_ones_stop_the_run(damage, tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "RETRY_SECONDS", (0.001,))
    crops = Crops(numbered(tmp_path, 20), Recipe(batch_size=4, crop_size=8))
    damage(tmp_path / "007.png")
    assert set(origins(crops, 5).ravel()) == set(range(20)) - {7}
    numbered(tmp_path, 20)
    assert set(origins(crops, 5).ravel()) == set(range(20))
    for path in sorted(tmp_path.iterdir())[1:]:
        damage(path)
    with pytest.raises(Outage, match="19 of 20"):
        origins(crops, 5)


def test_a_lasting_small_loss_is_not_waited_for_image_by_image(tmp_path, monkeypatch):
    crops, pauses = Crops(numbered(tmp_path, 200), Recipe(batch_size=4, crop_size=8)), []
    for path in sorted(tmp_path.iterdir())[:12]:
        path.unlink()
    monkeypatch.setattr(crops.pool._outage, "wait", pauses.append)
    assert min(batch.min() for batch in crops.batches(0, 100, range(4), 1)) == 12
    assert len(pauses) == 4 * len(pool.RETRY_SECONDS)


def test_dropped_alpha_and_depth_are_told_once(tmp_path, capsys):
    for name in "ab":
        Image.new("RGBA", (8, 8), (1, 2, 3, 4)).save(tmp_path / f"alpha_{name}.png")
        Image.fromarray(np.full((8, 8), 999, np.uint16)).save(tmp_path / f"deep_{name}.png")
    origins(Crops(Pool([str(tmp_path)]), Recipe(crop_size=8)), 3)
    warnings = capsys.readouterr().err
    assert warnings.count("alpha is dropped") == warnings.count("16-bit") == 1


def test_prepared_patches_are_parts_of_the_images_and_grain_reads_them(
    cli, photos, tmp_path, monkeypatch
):
    monkeypatch.setattr(prepare, "SHARD_BYTES", 20 * 3 * 64**2)
    flags = {"train_data": photos, "output": tmp_path / "set", "crop_size": 64}
    assert "54 patches" in cli("prepare", **flags).ok().out
    shards = sorted(map(str, (tmp_path / "set").glob("*.array_record")))
    records = grain.sources.ArrayRecordDataSource(shards)
    ours = sources.open_source(str(tmp_path / "set"), training=True)
    assert (len(shards), len(records), len(ours)) == (3, 54, 54)
    for index in 0, 19, 20, 53:
        patch = np.load(io.BytesIO(records[index]))
        image = np.array(Image.open(photos / f"{index // 9}.png"))
        corners = np.argwhere((image == patch[0, 0]).all(axis=-1))
        assert any(np.array_equal(image[y : y + 64, x : x + 64], patch) for y, x in corners)
        np.testing.assert_array_equal(ours.read(index).rgb, patch)

    assert "nothing to do" in cli("prepare", **flags).ok().err
    cli("prepare", seed=1, **flags).fails("other data or settings")
    cli("prepare", **flags | {"output": photos}).fails("not empty")
    run = {"method": "mbt2018", "size": "tiny", "workdir": tmp_path / "run"}
    cli("train", train_data=tmp_path / "set", crop_size=128, **run).fails("--crop_size=128")
    Path(shards[1]).unlink()
    cli("train", train_data=tmp_path / "set", **run).fails(shards[1], "missing")
    for path in tmp_path / "set/prepared.json", Path(shards[2]):  # As after an interruption.
        path.unlink()
    cli("prepare", read_threads=1, **flags).ok()
    assert sources.open_source(str(tmp_path / "set"), training=True).identity() == ours.identity()


def test_a_methods_scaling_is_prepared_and_not_applied_twice(cli, tmp_path):
    ramp = np.broadcast_to(np.arange(200, dtype=np.uint8)[:, None], (200, 200))
    Image.fromarray(ramp).save(image := tmp_path / "ramp.png")
    flags = {"method": "asymmetric", "crop_size": 64, "crops_per_image": 60}
    cli("prepare", train_data=image, output=tmp_path / "set", **flags).ok()
    patches = Pool([str(tmp_path / "set")])
    spans = sorted(np.ptp(patches.read(index, 64)) for index in range(60))
    assert 63 <= spans[0] < 70 and 115 < spans[-1] <= 128  # The paper shrinks by up to a half.
    crops = Crops(patches, Recipe(batch_size=60, crop_size=64, max_scale=4)).batch(0, range(60))
    assert sorted(map(np.ptp, crops)) == spans


def test_a_damaged_shard_gives_no_wrong_pixels(cli, photos, tmp_path):
    cli("prepare", train_data=photos / "0.png", output=tmp_path, crop_size=176).ok()
    (shard,) = tmp_path.glob("*.array_record")
    stored = bytearray(shard.read_bytes())
    stored[5000] ^= 1
    shard.write_bytes(stored)
    with pytest.raises(LicError, match="cannot read"):
        sources.open_source(str(tmp_path), training=True).read(0)


@pytest.mark.parametrize(("name", "words"), [("clic", "not prepared"), ("clik", "unknown TFDS")])
def test_a_missing_tfds_set_is_refused_offline(name, words, tmp_path, monkeypatch):
    asked = []

    def refuse(*arguments, **_):
        asked.append(arguments)
        raise OSError("offline")

    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path))
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(buckets.InMemory, "ls", refuse)
    with pytest.raises(LicError, match=words):
        sources.open_source(f"tfds:{name}", training=True)
    assert not asked


@pytest.mark.slow
def test_a_prepared_tfds_data_set_trains_and_evaluates(photos, tmp_path, monkeypatch, cli):
    (script := tmp_path / "prepare.py").write_text(PREPARE)
    python = support.interpreter(".venv", "tensorflow")
    support.run(python, script, photos, tmp_path / "tfds", env={"XLA_FLAGS": ""})
    with pytest.raises(LicError, match="unknown TFDS data set"):  # This also imports TFDS.
        sources.open_source("tfds:pictures", training=True)
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "tfds"))
    source = sources.open_source("tfds:pictures", training=True)
    found = sorted(source.read(i).pixels.tobytes() for i in range(len(source)))
    assert found == sorted(images.read(path).pixels.tobytes() for path in photos.iterdir())

    flags = {"method": "mbt2018", "size": "tiny", "workdir": tmp_path / "run", "steps": 2}
    cli("train", train_data="tfds:pictures:nope", **flags).fails("nope", "train, test")
    cli("train", train_data=f"tfds:pictures:train,{photos}", **flags).ok()
    cli("evaluate", data="tfds:pictures", codec="jpeg", quality=50, output=tmp_path / "r.json").ok()
    assert json.loads((tmp_path / "r.json").read_text())["image_set"]["images"] == 2
    flags = {"train_data": "tfds:pictures", "output": tmp_path / "set", "crop_size": 176}
    assert "6 patches" in cli("prepare", **flags).ok().out


@pytest.mark.parametrize("shape", [(90, 300), (400, 130)])
def test_a_crop_of_a_resized_image_is_a_part_of_pillows_whole_one(shape):
    pixels = support.photo(*shape)
    whole = np.asarray(Image.fromarray(pixels).resize((120, 120), Image.Resampling.LANCZOS), int)
    for seed, side in enumerate([120, 32, 32, 32]):
        recipe = Recipe(crop_size=side, resize=120)
        crop = augment(pixels, recipe, np.random.default_rng(seed))
        windows = np.lib.stride_tricks.sliding_window_view(whole, crop.shape)
        assert abs(windows - crop).max(axis=(-3, -2, -1)).min() <= 1


def test_images_are_resized_once_with_or_without_prepare(cli, tmp_path, capsys):
    ramp = np.broadcast_to(np.arange(200, dtype=np.uint8)[:, None], (200, 80))
    Image.fromarray(ramp).save(image := tmp_path / "ramp.png")
    cli("prepare", train_data=image, output=tmp_path / "set", crop_size=50, set="resize=100").ok()
    recipe = Recipe(crop_size=25, resize=100)
    for source, count, per_image in (image, 1, 16), (tmp_path / "set", 4, 4):
        found = Pool([str(source)])
        assert (len(found), crops.choose_crops_per_image(found, 25, 100)) == (count, per_image)
        spans = np.ptp(Crops(found, recipe).batch(0, range(8)), axis=(1, 2, 3))
        assert (abs(spans - 48.0) <= 1).all()  # Two levels a row.
        found.warn_of_unapplied({"resize": 100, "max_images": 0})
    assert not capsys.readouterr().err
    found.warn_of_unapplied({"resize": 2000})
    crops.choose_crops_per_image(Pool([str(image)]), 25, 2000)
    warnings = capsys.readouterr().err
    assert "--set=resize=2000" in warnings and "about 16 times" in warnings


def test_max_images_thins_a_set_evenly_and_its_patches_not_again(cli, tmp_path):
    numbered(tmp_path / "all", 20)
    flags = {"crop_size": 8, "crops_per_image": 2, "set": "max_images=4"}
    cli("prepare", train_data=tmp_path / "all", output=tmp_path / "set", **flags).ok()
    for name, count in ("all", 4), ("set", 8):
        found = Pool([str(tmp_path / name)], max_images=4)
        assert len(found) == count
        assert set(origins(Crops(found, Recipe(crop_size=8)), 3).flat) == {0, 5, 10, 15}
