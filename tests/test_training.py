import errno
import itertools
import json
import shutil
import sys

import numpy as np
import pytest
import toy
from PIL import Image

import support
from lic_jax import LicError, metrics
from lic_jax.data import crops, pool, sources
from lic_jax.evaluation.results import MeasuredPoint, Measurement, Result
from lic_jax.methods.experiment import configure
from lic_jax.training import checkpoints, launch, validation
from lic_jax.training.layout import Layout
from lic_jax.training.record import History, RunRecord
from lic_jax.training.step import Trainer
from lic_jax.training.workdir import Workdir
from lic_jax.workflows import sweep_summary
from support import metrics_of, relative, stored, weights_of

pytestmark = pytest.mark.xdist_group("mbt2018")


@pytest.fixture
def flags(photos, tmp_path, monkeypatch):
    toy.share_real_steps(monkeypatch)
    return {"method": "mbt2018", "size": "tiny", "train_data": photos, "workdir": tmp_path / "run"}


@pytest.fixture
def finished(flags, trained):
    return shutil.copytree(trained("mbt2018"), flags["workdir"])


def test_the_log_tells_noisy_from_rounded_rates_with_all_their_digits(finished):
    line = metrics_of(finished)[-1]
    assert {"step", "loss", "bpp", "psnr", "learning_rate"} <= line.keys()
    assert 0 < line["bpp_rounded"] != line["bpp_noisy"] and len(str(line["bpp"])) > 6


def test_validation_profile_and_tensorboard_are_written(cli, flags, photos):
    cli("train", "--profile", steps=3, eval_data=photos / "0.png", **flags).ok()
    (line,) = metrics_of(flags["workdir"])
    assert line["step"] == 3 and line["val_bpp"] > 0 and line["val_psnr"] > 0
    (events,) = flags["workdir"].glob("tensorboard/events*")
    assert all(tag in events.read_bytes() for tag in (b"val_psnr", b"validation", b"PNG"))
    assert list(flags["workdir"].rglob("*.xplane.pb"))


@pytest.mark.parametrize("damage", ["truncate", "flip", "delete"])
def test_a_damaged_checkpoint_falls_back_and_ends_the_same(damage, cli, flags, finished):
    expected = weights_of(finished)
    files = [path for path in (finished / "checkpoints/40").rglob("*") if path.is_file()]
    largest = max(files, key=lambda path: path.stat().st_size)
    data = largest.read_bytes()
    largest.unlink()
    if damage != "delete":
        rest = bytes(b ^ 1 for b in data[5000:6000]) + data[6000:] if damage == "flip" else b""
        largest.write_bytes(data[:5000] + rest)
    result = cli("train", *support.TRAIN_FLAGS, **flags).ok()
    assert "40 is damaged" in result.err and "from step 20" in result.err
    np.testing.assert_array_equal(weights_of(finished), expected)
    assert [line["step"] for line in metrics_of(finished)] == [10, 20, 30, 40]


def test_a_contradicting_resume_and_a_second_process_are_refused(cli, flags, finished):
    cli("train", lmbda=0.02, **flags).fails("lmbda=0.0075", "lmbda=0.02")
    cli("train", set="context=false", **flags).fails("context=True")
    with Workdir(finished).locked():
        cli("train", **flags).fails("in use")
    assert "nothing to do" in cli("train", **flags).ok().err


def test_init_from_takes_a_workdir_or_a_model(cli, flags, trained, tmp_path):
    source = trained("mbt2018")
    for index, origin in enumerate([source, source / "model.safetensors"]):
        cli(
            "train",
            steps=1,
            lmbda=0.1,
            init_from=origin,
            **flags | {"workdir": tmp_path / str(index)},
        ).ok()
        assert 0 < abs(weights_of(tmp_path / str(index)) - weights_of(source)).max() < 0.003
    cli("train", init_from=stored("adaptive"), **flags).fails("--init_from", "parameter")


@pytest.mark.slow
def test_an_mse_model_fine_tunes_for_ms_ssim(cli, flags, trained, tmp_path):
    large = {"train_data": support.write_photos(tmp_path / "large", 2, (200, 200)), "batch_size": 4}
    origin = {"init_from": trained("mbt2018"), "distortion": "ms_ssim"}
    cli("train", steps=30, log_every=10, **origin, **flags | large).ok()
    log = metrics_of(flags["workdir"])
    assert log[-1]["loss"] < log[0]["loss"] < log[0]["bpp"] + 12


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"train_data": "no/such"}, "no/such does not exist"),
        ({"train_data": "tfds:no_such_set"}, "no_such_set"),
        ({"workdir": "s3://bucket/run"}, "s3:// is not supported"),
        ({"train_data": "https://localhost/photos"}, "https:// is not supported"),
        ({"workdir": ""}, "needs --workdir"),
        ({"set": "accumulate=3"}, "not divisible"),
        ({"distortion": "ms_ssim", "crop_size": 128}, "too small for MS-SSIM"),
        ({"crop_size": 100}, "multiple of 64"),
        ({"crop_size": 256}, "no readable image"),
        ({"set": "chanels=4"}, "did you mean channels"),
        ({"set": "quantizer=floor"}, "noise, ste, stochastic, mixed"),
        ({"lmbda": -1}, "positive"),
        ({"method": "asymetric"}, "did you mean asymmetric"),
        ({"num_processes": 2}, "go together"),
    ],
)
def test_bad_settings_are_refused_before_training(change, words, cli, flags):
    cli("train", **flags | change).fails(words)
    assert not (flags["workdir"] / "checkpoints").exists()


def test_empty_folders_are_named(cli, flags, tmp_path):
    cli("train", **flags | {"train_data": tmp_path}).fails(tmp_path, "empty")
    cli("export", workdir=tmp_path, output=tmp_path / "m").fails(tmp_path, "no training run")
    cli("export", workdir=tmp_path / "typo", output=tmp_path / "m").fails("typo does not exist")


def test_a_sweep_equals_single_runs_and_ends_with_a_table_and_a_plot(cli, flags, trained, tmp_path):
    root, short = flags["workdir"], {"steps": 4, "init_from": trained("mbt2018")}
    held_out = support.write_photos(tmp_path / "held_out", 1)
    result = cli("sweep", lmbdas="0.001,0.01,0.1", eval_data=held_out, **short, **flags).ok()
    sweep_summary.check_outputs(Workdir(root).sweep_runs(), root)  # It knows its own files.
    cli("train", lmbda=0.01, **short, **flags | {"workdir": tmp_path / "alone"}).ok()
    assert relative(weights_of(root / "lmbda_0.01"), weights_of(tmp_path / "alone")) < 1e-5
    assert relative(weights_of(root / "lmbda_0.001"), weights_of(tmp_path / "alone")) > 1e-3
    assert [line.split()[0] for line in result.out.splitlines()[1:4]] == ["0.001", "0.01", "0.1"]
    assert Image.open(root / "rd.png").width > 1000 and len(list(root.glob("models/*"))) == 3
    cli("export", workdir=root, output=tmp_path / "m.safetensors").fails("must be a folder")
    cli("evaluate", model=root, data=held_out, output=tmp_path / "r.json").ok()
    rates = [
        json.loads(p.read_text())["results"]["bpp"]
        for p in (tmp_path / "r.json", root / "results.json")
    ]
    assert rates[0] == rates[1]


def test_a_batch_that_does_not_divide_among_the_devices_trains_on_some(cli, flags, monkeypatch):
    toy.install(monkeypatch)
    monkeypatch.setattr(launch, "Crops", crops.Crops)
    result = cli("train", steps=2, batch_size=6, **flags).ok()
    assert "1 device(s) idle (id 3): --batch_size=8 would use all 4" in result.err
    assert "0:00:00 left" in result.err and metrics_of(flags["workdir"])[-1]["step"] == 2


def test_a_dry_run_measures_and_leaves_nothing(cli, flags):
    report = json.loads(cli("train", "--dry_run", steps=10**6, **flags).ok().out)
    assert not flags["workdir"].exists()
    assert (report["devices_used"], report["devices_idle"]) == (4, 0)
    slowest = max(report["seconds_per_step"], 8 / report["crops_per_second"])
    assert 3600 * report["hours"] == pytest.approx(report["compile_seconds"] + 10**6 * slowest)
    assert report["host_memory_mb"] > 50 and report["device_memory_mb"] is None


def test_a_missing_logging_library_stops_a_run_before_it_starts(cli, flags, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorboardX", None)
    for name in "launch", "loop", "logbook":
        monkeypatch.delitem(sys.modules, f"lic_jax.training.{name}", raising=False)
        monkeypatch.delattr(f"lic_jax.training.{name}", raising=False)
    cli("train", **flags).fails("tensorboardX", "pip install")
    assert not flags["workdir"].exists()


def test_the_best_checkpoint_outlives_newer_ones_and_exports(cli, flags, monkeypatch):
    losses = iter([5.0, 3.0, np.nan, 4.0, 6.0, 7.0, 9.0, 8.0])
    monkeypatch.setattr(
        validation.Validation,
        "__call__",
        lambda *_: ({"val_loss": next(losses)}, np.ones((2, 2, 3))),
    )
    workdir, model = flags["workdir"], flags["workdir"] / "m"

    def exported(step):
        cli("export", workdir=workdir, output=model, step=step).ok()
        return json.loads(cli("info", model, "--json").out)["step"]

    flags |= {"checkpoint_every": 1, "eval_data": support.write_photos(workdir / "held_out", 2)}
    cli("train", steps=2, keep_checkpoints=3, **flags).ok()
    second = weights_of(workdir)
    cli("train", steps=6, **flags).ok()
    assert checkpoints.steps(workdir / "checkpoints") == [6, 5, 4, 2]
    assert (exported(5), exported("best")) == (5, 2)
    params = support.pipeline(model).exported.params
    np.testing.assert_array_equal(Layout(params).ravel(params), second)
    cli("export", workdir=workdir, output=model, step=3).fails("step 3", "2, 4, 5, 6")
    cli("export", workdir=workdir, output=model, step="last").fails("--step")

    flags["eval_data"] /= "0.png"
    assert "other held-out" in cli("train", steps=8, keep_checkpoints=1, **flags).ok().err
    assert checkpoints.steps(workdir / "checkpoints") == [8]


def test_a_run_without_validation_has_no_best_step(cli, finished):
    cli("export", workdir=finished, output=finished / "m", step="best").fails("--eval_data")


def test_validation_gives_the_ms_ssim_of_its_pictures(trained):
    workdir, pixels = Workdir(trained("mbt2018")), support.photo(192, 192)
    validate = validation.Validation(Trainer(workdir.record().experiment), [pixels])
    scores, pair = validate(weights_of(workdir.path), 0.01)
    decoded = np.rint(255 * pair[:, 192:]).astype(np.uint8)
    assert scores["val_ms_ssim"] == pytest.approx(metrics.ms_ssim(pixels, decoded), abs=1e-4)


def test_an_outage_stops_with_a_checkpoint_that_resumes_exactly(
    cli, flags, trained, photos, tmp_path, monkeypatch
):
    folder, reads = shutil.copytree(photos, tmp_path / "photos"), itertools.count()
    read = sources.Folder.read

    def failing(self, index):
        if next(reads) == 20:
            folder.rename(tmp_path / "away")
        return read(self, index)

    monkeypatch.setattr(sources.Folder, "read", failing)
    monkeypatch.setattr(pool, "RETRY_SECONDS", (0.01,))
    flags |= {"train_data": folder, "read_threads": 1}
    cli("train", *support.TRAIN_FLAGS, **flags).fails("6 of 6 images", "checkpoint")
    assert 0 < checkpoints.steps(flags["workdir"] / "checkpoints")[0] < 20
    result = cli("train", *support.TRAIN_FLAGS, **flags | {"train_data": tmp_path / "away"}).ok()
    assert "other data" not in result.err
    np.testing.assert_array_equal(weights_of(flags["workdir"]), weights_of(trained("mbt2018")))


def test_without_locks_a_newer_launch_stops_the_older(tmp_path, monkeypatch, capsys):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)
    older, newer = Workdir(tmp_path), Workdir(tmp_path)
    with older.locked(), newer.locked():
        for workdir in older, newer:
            workdir.begin(RunRecord(configure("mbt2018", "tiny"), 1), History())
        newer.check_owner()
        with pytest.raises(LicError, match="taken over"):
            older.check_owner()
    assert "cannot lock" in capsys.readouterr().err


def test_a_sweeps_table_flags_points_out_of_order():
    def point(lmbda, bpp, psnr):
        values = {"bpp": bpp, "psnr-rgb": psnr, "compile_time": 0}
        return MeasuredPoint("", {"lmbda": lmbda}, [Measurement("a.png", "", 1, 1, values)])

    result = Result("", "", "", [point(1, 0.1, 25), point(3, 0.2, 26), point(2, 0.3, 27)], {}, {})
    order = [row[-1] for row in sweep_summary.table(result, "mse").rows]
    assert order == ["ok", "ok", "out of order"]


def test_a_diverging_lambda_stops_alone(cli, flags):
    result = cli("sweep", lmbdas="0.01,1e38", steps=12, checkpoint_every=4, **flags)
    result.fails("non-finite", "lmbda_1e+38")
    assert checkpoints.steps(flags["workdir"] / "lmbda_0.01/checkpoints") == [12, 8]


def test_a_run_that_diverges_keeps_its_last_good_checkpoint(cli, flags, finished, monkeypatch):
    expected = weights_of(finished)
    monkeypatch.setattr("lic_jax.training.launch.Run", _poisoned_run)
    cli("train", steps=99, checkpoint_every=2, **flags).fails("non-finite")
    assert checkpoints.steps(finished / "checkpoints") == [40, 20]
    np.testing.assert_array_equal(weights_of(finished), expected)


def _poisoned_run(workdir, lmbda, *rest):
    from lic_jax.training.loop import Run

    return Run(workdir, np.nan, *rest)


def test_a_recipe_that_widens_is_one_sweep_and_idle_devices_are_reported(cli, flags, monkeypatch):
    from lic_jax.methods.mbt2018 import Mbt2018

    toy.install(monkeypatch)
    tiny = Mbt2018.preset("tiny", "mse", 0)
    monkeypatch.setattr(Mbt2018, "preset", lambda s, d, v: tiny | {"channels": 8 if v < 0.1 else 4})
    result = cli("sweep", lmbdas="0.01,0.02,0.03,0.1,0.2,0.3", steps=1, batch_size=3, **flags).ok()
    assert "1 device(s) idle (id 3): --batch_size=4 would use all 4" in result.err
    runs = Workdir(flags["workdir"]).sweep_runs()
    assert [run.record().experiment.config.channels for run in runs] == [8, 8, 8, 4, 4, 4]


def test_resgdn_is_refused_a_sweep(cli, flags):
    cli("sweep", lmbdas="0.01,0.02", **flags | {"method": "resgdn"}).fails("no rate term")
