import json
import shutil

import numpy as np
import pytest
from PIL import Image

import support
from lic_jax import LicError, sources
from lic_jax.methods.recipe import Recipe
from lic_jax.pictures import images
from lic_jax.training.data import Crops, Pool, augment

RECIPE = Recipe(batch_size=4, crop_size=32, flip=True, rotate=True, min_scale=0.5, color_jitter=0.5)
PREPARE = """
import pathlib, sys
import tensorflow_datasets as tfds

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


def test_a_batch_depends_only_on_the_seed_the_step_and_the_index(photos):
    crops, cached = (Crops(Pool([str(photos)], megabytes), RECIPE) for megabytes in (0, 9))
    whole = np.stack(list(crops.batches(0, 6, range(4), threads=3)))
    np.testing.assert_array_equal(list(cached.batches(4, 6, [2, 3], threads=1)), whole[4:, 2:])
    assert len(np.unique(whole.reshape(24, -1), axis=0)) == 24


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
    with pytest.raises(LicError, match="not prepared"):
        sources.open_source("tfds:clic", training=True)
