"""gs:// paths, on an object store in memory."""

import json

import numpy as np
import pytest
import toy

import buckets
import lic_jax
import support
from lic_jax import LicError, files
from lic_jax.data import sources
from lic_jax.training import checkpoints
from support import weights_of

pytestmark = [pytest.mark.xdist_group("mbt2018"), pytest.mark.one_jax]


@pytest.fixture
def flags(bucket, photos, monkeypatch):
    toy.share_real_steps(monkeypatch)
    monkeypatch.setattr(files, "RETRY_SECONDS", (0,))
    bucket |= {f"b/photos/all/{path.name}": path.read_bytes() for path in photos.iterdir()}
    bucket["b/photos/notes.txt"] = b"hello"
    paths = {"train_data": "gs://b/photos", "workdir": "gs://b/run"}
    return {"method": "mbt2018", "size": "tiny", **paths}


def test_a_run_in_a_bucket_survives_a_failed_upload_and_ends_like_one_on_disk(
    cli, flags, bucket, trained, monkeypatch
):
    opened = buckets.InMemory._open

    def failing(self, path, mode="rb", **_):
        if path == "b/run/checkpoints/40/manifest.ocdbt":
            raise RuntimeError("503 Service Unavailable")
        return opened(self, path, mode)

    with monkeypatch.context() as patch:
        patch.setattr(buckets.InMemory, "_open", failing)
        cli("train", *support.TRAIN_FLAGS, **flags).fails("cannot save step 40", "503")
    bucket["b/run/checkpoints/30/d/unfinished"] = b"of a killed run"
    assert checkpoints.steps(files.locate("gs://b/run/checkpoints")) == [20]
    assert "from step 20" in cli("train", *support.TRAIN_FLAGS, **flags).ok().err
    np.testing.assert_array_equal(weights_of("gs://b/run"), weights_of(trained("mbt2018")))
    log = support.metrics_of(files.locate("gs://b/run"))
    assert [line["step"] for line in log] == [10, 20, 30, 40]
    assert {name.split("/")[3] for name in bucket if "/checkpoints/" in name} == {"20", "40"}
    assert any(b"PNG" in data for name, data in bucket.items() if "/tensorboard/events" in name)

    cli("export", workdir="gs://b/run", output="gs://b/m.safetensors").ok()
    expected = (trained("mbt2018") / "model.safetensors").read_bytes()
    assert len(bucket["b/m.safetensors"]) == len(expected)
    for origin in "run", "m.safetensors":
        workdir = f"gs://b/from_{origin}"
        cli("train", steps=1, init_from=f"gs://b/{origin}", **flags | {"workdir": workdir}).ok()
        assert 0 < abs(weights_of(workdir) - weights_of("gs://b/run")).max() < 0.003


def test_a_failed_request_is_never_an_answer(flags, bucket, monkeypatch):
    folder = files.locate("gs://b/photos")
    bucket["b/photos/all/"] = b""  # A folder's placeholder.
    assert [path.name for path in files.children(folder)] == ["all", "notes.txt"]
    assert len(list(files.below(folder))) == 7 and not files.children(folder / "notes.txt")

    def failing(*_, **__):
        raise OSError("Forbidden")

    monkeypatch.setattr(buckets.InMemory, "ls", failing)
    path = (folder / "all").parent
    for question in path.exists, path.is_dir, path.is_file, lambda: files.children(path):
        with pytest.raises(LicError, match="gs://b/photos: Forbidden"):
            question()


@pytest.mark.slow
def test_a_whole_sweep_runs_from_a_bucket_to_a_bucket(cli, flags, bucket):
    cli("prepare", train_data="gs://b/photos", output="gs://b/set", crop_size=64).ok()
    flags |= {"train_data": "gs://b/set", "eval_data": "gs://b/photos/all/0.png"}
    cli("sweep", "--profile", lmbdas="0.01,0.1", steps=2, **flags).ok()
    assert {"b/run/rd.png", "b/run/models/lmbda_0.1.safetensors"} <= bucket.keys()
    assert any(name.endswith(".xplane.pb") for name in bucket)
    expected = json.loads(bucket["b/run/results.json"])["results"]["bpp"]
    for models in "gs://b/run", "gs://b/run/models":
        cli("evaluate", model=models, data=flags["eval_data"], output="gs://b/r.json").ok()
        assert json.loads(bucket["b/r.json"])["results"]["bpp"] == expected


def test_results_and_reports_go_to_a_bucket(cli, flags, bucket, photos):
    for data, output in ("gs://b/photos", "gs://b/r.json"), (photos, "r.json"):
        cli("evaluate", codec="jpeg", quality="20,40,60,80", data=data, output=output).ok()
    stored, local = json.loads(bucket["b/r.json"]), files.read_json("r.json")
    assert stored["results"]["bpp"] == local["results"]["bpp"]
    assert stored["image_set"] == local["image_set"] and "b/r.json.partial" not in bucket
    cli("compare", "gs://b/r.json", output="gs://b/report.html").ok()
    assert b"Crops at equal rate" in bucket["b/report.html"]


def test_a_prepared_set_reads_the_same_from_a_bucket(cli, flags, photos):
    for data, output in ("gs://b/photos", "gs://b/set"), (photos, "set"):
        cli("prepare", train_data=data, output=output, crop_size=64).ok()
    stored, local = (sources.open_source(name, training=True) for name in ("gs://b/set", "set"))
    np.testing.assert_array_equal(stored.read(17).rgb, local.read(17).rgb)


def test_what_cannot_be_reached_gets_one_line(cli, flags, monkeypatch):
    cli("train", **flags | {"train_data": "gs://b/none"}).fails("gs://b/none does not exist")
    cli("export", workdir="gs://b/none", output="m").fails("gs://b/none does not exist")
    cli("export", workdir="gs://", output="m").fails("name of a bucket")
    for name in "gs://b/none.safetensors", "s3://b/none.safetensors":
        with pytest.raises(LicError, match=name):
            lic_jax.load(name)

    def refuse(*_):
        raise RuntimeError("401 Anonymous caller")

    monkeypatch.setattr(buckets.InMemory, "exists", refuse)
    cli("train", **flags | {"workdir": "gs://locked/run"}).fails("gs://locked", "401")
