"""Training data that overlaps the held-out images, or whose storage fails."""

import errno
import io
import itertools
import json
import os
import shutil
from pathlib import Path

import numpy as np
import psutil
import pytest
from PIL import Image

import support
from lic_jax import LicError
from lic_jax.data import pool, prepare, records
from lic_jax.data.pool import Outage, Pool
from lic_jax.methods.recipe import Recipe

pytestmark = pytest.mark.one_jax

RECIPE = Recipe(crop_size=8)


@pytest.fixture(autouse=True)
def ds(tmp_path, monkeypatch):
    """ds/ in the current folder. Image i has the grey value i, and the last is in ds/valid."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pool, "RETRY_SECONDS", (0.001,) * 3)
    Path("ds/valid").mkdir(parents=True)
    for value, name in enumerate(["0", "1", "2", "valid/3"]):
        Image.new("RGB", (8, 8), (value,) * 3).save(f"ds/{name}.ppm")


def greys(images):
    return [int(images.read(index, 8)[0, 0, 0]) for index in range(len(images))]


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def write_tfds(name, **splits):
    """A TFDS set in the current folder. A split is a list of shards, each a list of greys."""
    import tensorflow_datasets as tfds

    (folder := Path(name, "1.0.0")).mkdir(parents=True)
    features = tfds.features.FeaturesDict({"image": tfds.features.Image()})
    features.save_config(folder)
    for split, shards in splits.items():
        for number, values in enumerate(shards):
            examples = []
            for value in values:
                Image.new("RGB", (8, 8), (value,) * 3).save(png := io.BytesIO(), "PNG")
                examples.append(features.serialize_example({"image": png.getvalue()}))
            shard = f"{name}-{split}.array_record-{number:05}-of-{len(shards):05}"
            records.write(folder / shard, examples)
    listed = [{"name": split, "shardLengths": [*map(len, s)]} for split, s in splits.items()]
    info = {"name": name, "version": "1.0.0", "fileFormat": "array_record", "splits": listed}
    (folder / "dataset_info.json").write_text(json.dumps(info))


@pytest.fixture
def tfds_here(tmp_path, monkeypatch):
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path))


@pytest.mark.parametrize("way", ["folder", "absolute", "file", "folder link", "link", "hard link"])
def test_held_out_images_are_left_out_however_they_are_reached(way, capsys):
    image, held_out = Path("ds/valid/3.ppm").absolute(), "other"
    if way == "folder link":
        os.symlink(image.parent, "other")
    elif way.endswith("link"):
        os.mkdir("other")
        (os.symlink if way == "link" else os.link)(image, "other/renamed.ppm")
    else:
        held_out = str({"folder": "./ds/valid/", "absolute": image.parent, "file": image}[way])
    found = Pool(["ds"], held_out=held_out)
    assert greys(found) == [0, 1, 2]
    assert "leaving 1 of the 4 images of ds out" in capsys.readouterr().err
    image.unlink()  # The run could resume on a set without them.
    assert found.summaries() == Pool(["ds"]).summaries()


def test_training_that_only_has_held_out_images_is_refused():
    for data, held_out in (["ds"], "ds"), (["ds/valid"], "ds"), (["ds", "ds/valid"], "ds/../ds"):
        with pytest.raises(LicError, match="nothing is left to train on"):
            Pool(data, held_out=held_out)
    assert greys(Pool(["ds/valid", "ds", "ds"], held_out="ds/valid")) == [0, 1, 2] * 2
    assert greys(Pool(["ds"], max_images=2, held_out="ds/0.ppm")) == [1, 2]


def test_other_held_out_images_change_nothing(capsys):
    shutil.move("ds/valid", "valid")
    for held_out in "valid", "only_on_the_first_host":
        assert Pool(["ds"], held_out=held_out).summaries() == Pool(["ds"]).summaries()
    assert not capsys.readouterr().err


def test_held_out_images_are_left_out_of_a_bucket(bucket):
    bucket |= {f"b/{path}": data for path, data in contents("ds").items()}
    assert greys(Pool(["gs://b/ds"], held_out="gs://b/ds/valid/")) == [0, 1, 2]


def test_patches_of_held_out_images_are_left_out(tmp_path, monkeypatch):
    Path("ds/1.ppm").write_text("damaged")
    prepare.prepare(["ds"], "set", RECIPE, 2)
    prepare.prepare(["set"], "again", RECIPE, 1)
    monkeypatch.chdir("ds")
    for name in "../set", "../again":
        assert greys(Pool([name], held_out="valid")) == [0, 0, 2, 2]
        assert greys(Pool([name], held_out="2.ppm")) == [0, 0, 3, 3]
        with pytest.raises(LicError, match="nothing is left"):
            Pool([name], held_out="../set")


def test_a_prepared_set_of_version_1_opens_and_is_refused_with_held_out_patches():
    old = str(support.FIXTURES / "prepared_1")  # Release 9c05bff made it from this `ds`.
    assert greys(Pool([old])) == [0, 1, 2, 3]
    assert Pool([old]).summaries()[0].digest == "f56447b115e88a6c"  # As its runs recorded it.
    with pytest.raises(LicError, match="holds patches of the held-out ds/valid"):
        Pool([old], held_out="ds/valid")
    assert len(Pool([old], held_out=shutil.copytree("ds/valid", "other"))) == 4


def test_overlapping_tfds_splits_share_no_image(tfds_here):
    write_tfds("greys", train=[[0, 1, 2], [3, 4], [5, 6, 7, 8, 9]], test=[[10, 11]])
    assert greys(Pool(["tfds:greys"], held_out="tfds:greys")) == [*range(10)]
    random = np.random.default_rng(0)
    for a, b, c, d in np.sort(random.choice(10, (12, 2, 2)) + np.array([0, 1])).reshape(-1, 4):
        if expected := [grey for grey in range(a, b) if not c <= grey < d]:
            found = Pool([f"tfds:greys:train[{a}:{b}]"], held_out=f"tfds:greys:train[{c}:{d}]")
            assert greys(found) == expected
    assert greys(Pool(["tfds:greys"], held_out="tfds:greys:train[30%:]+test")) == [0, 1, 2]
    with pytest.raises(LicError, match="nothing is left"):
        Pool(["tfds:greys:train[:50%]"], held_out="tfds:greys:train")


def test_a_tfds_split_never_stands_in_for_the_other_purpose(tfds_here):
    write_tfds("learn", train=[[0]])
    write_tfds("score", test=[[1]])
    write_tfds("whole", full=[[2]])
    with pytest.raises(LicError, match=r"no test or validation split, only train: .*train\[:10%\]"):
        Pool(["tfds:learn"], held_out="tfds:learn")
    with pytest.raises(LicError, match="no train split, only test"):
        Pool(["tfds:score"])
    assert greys(Pool(["tfds:score", "tfds:learn:train", "tfds:whole"], training=False)) == [
        1,
        0,
        2,
    ]


def fail_on(monkeypatch, owner, function, name, number=errno.EIO, times=None):
    """Makes a function fail for one file, for good or so many times."""
    real, calls = getattr(owner, function), itertools.count()

    def failing(path, *arguments, **keywords):
        if str(path).endswith(name) and (times is None or next(calls) < times):
            raise OSError(number, os.strerror(number), str(path))
        return real(path, *arguments, **keywords)

    monkeypatch.setattr(owner, function, failing)


@pytest.mark.parametrize(
    ("function", "name"), [("scandir", "valid"), ("stat", "3.ppm"), ("stat", "prepared.json")]
)
def test_an_unreadable_part_of_a_folder_is_refused(function, name, monkeypatch):
    fail_on(monkeypatch, os, function, name, errno.EACCES)
    with pytest.raises(LicError, match=f"{name}: permission denied"):
        Pool(["ds"])


def test_a_link_to_a_disk_that_is_away_is_refused_and_lost_and_found_is_not(monkeypatch):
    os.mkdir("ds/lost+found")
    fail_on(monkeypatch, os, "scandir", "lost+found", errno.EACCES)
    assert len(Pool(["ds"])) == 4
    os.symlink("../unmounted/photos", "ds/more")
    with pytest.raises(LicError, match=r"ds/more is a link to \.\./unmounted/photos"):
        Pool(["ds"])


@pytest.mark.parametrize("times", [3, None])
def test_a_failing_read_is_tried_again_and_then_stops_the_run(times, monkeypatch):
    images = Pool(["ds"])
    fail_on(monkeypatch, Path, "read_bytes", "1.ppm", times=times)
    if times:
        assert greys(images) == [0, 1, 2, 3]
        return
    with pytest.raises(Outage, match=r"1\.ppm: input/output error"):
        images.read_any(1, 8, [0])
    with pytest.raises(Outage):
        prepare.prepare(["ds"], "set", RECIPE)
    assert not Path("set/prepared.json").exists()


def test_a_full_disk_stops_a_run_on_a_buckets_patches_and_a_damaged_copy_is_replaced(
    bucket, tmp_path, monkeypatch
):
    monkeypatch.setenv("LIC_JAX_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(prepare, "SHARD_BYTES", 1)
    prepare.prepare(["ds"], "gs://b/set", RECIPE, 10)
    expected = sorted([0, 1, 2, 3] * 10)
    assert greys(Pool(["gs://b/set"])) == expected
    min(Path("cache/patches").iterdir()).unlink()
    with monkeypatch.context() as patch:
        fail_on(patch, os, "replace", ".tmp", errno.ENOSPC)
        with pytest.raises(Outage, match=r"no space left on device; LIC_JAX_CACHE"):
            greys(Pool(["gs://b/set"]))
    for copy in Path("cache/patches").iterdir():
        copy.write_bytes(b"damaged")
    assert greys(Pool(["gs://b/set"])) == expected


def test_only_a_few_shards_are_open_at_a_time(tfds_here, monkeypatch):
    monkeypatch.setattr(records, "OPEN_FILES", 16)
    monkeypatch.setattr(prepare, "SHARD_BYTES", 1)
    prepare.prepare(["ds"], "set", RECIPE, 10)
    write_tfds("greys", train=[[grey] for grey in range(40)])
    for name in "set", "tfds:greys":
        images = Pool([name])
        assert len(greys(images)) == 40
        shards = [file for file in psutil.Process().open_files() if os.getcwd() in file.path]
        assert len(shards) == records.OPEN_FILES


@pytest.mark.parametrize(
    "name", ["patches-00000.array_record", "patches-00002.array_record", "prepared.json"]
)
def test_prepare_leaves_a_folder_with_foreign_files_untouched(name, monkeypatch):
    monkeypatch.setattr(prepare, "SHARD_BYTES", 1)
    os.mkdir("set")
    Path("set", name).write_text('{"of": "another program"}')
    before = contents("set")
    with pytest.raises(LicError, match=name):
        prepare.prepare(["ds"], "set", RECIPE)
    assert contents("set") == before


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="this system has no /dev/full")
def test_a_shard_that_finds_no_room_is_an_error():
    with pytest.raises(LicError, match="No space left"):
        records.write(Path("/dev/full"), [b"patch"])
