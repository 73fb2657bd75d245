"""What a launch may write, what it resumes with, and when it stops. The step is a toy."""

import errno
import json
import os
import shutil
import signal
import struct
import tempfile
import threading

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
import toy
from tensorboardX.crc32c import crc32c
from tensorboardX.proto.event_pb2 import Event

import support
from lic_jax import LicError, files
from lic_jax.bitstream import model_format
from lic_jax.codec import shipped
from lic_jax.methods.experiment import configure
from lic_jax.methods.mbt2018 import Mbt2018
from lic_jax.training import (
    checkpoints,
    divergence,
    hosts,
    launch,
    origin,
    outputs,
    plan,
    validation,
)
from lic_jax.training.request import RunRequest
from lic_jax.training.step import StepStats
from lic_jax.training.workdir import Workdir
from support import FIXTURES, metrics_of, stored, weights_of

pytestmark = pytest.mark.xdist_group("toy")
ARRAYS = {"a": np.arange(5000.0)}


@pytest.fixture
def flags(photos, tmp_path, monkeypatch):
    toy.install(monkeypatch)
    monkeypatch.setattr(files, "RETRY_SECONDS", (0,))
    paths = {"train_data": photos, "workdir": tmp_path / "run"}
    return {"method": "mbt2018", "size": "tiny", "steps": 2, **paths}


def everything(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def saved(flags):
    return checkpoints.steps(flags["workdir"] / "checkpoints")


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *(("train", name) for name in ("run.json", "metrics.jsonl", ".owner", ".lock")),
        *(("train", name) for name in ("checkpoints/1000_best/w", "checkpoints/7/_METADATA")),
        *(("train", name) for name in ("checkpoints", "tensorboard/events.out.tfevents.1")),
        *(("sweep", name) for name in ("run.json", "lmbda_0.2/metrics.jsonl", "lmbda_0.2")),
        *(("sweep", name) for name in ("results.json", "results.json.partial", "summary.txt")),
        *(("sweep", name) for name in ("rd.png", "models", "models/lmbda_0.2.safetensors")),
        *(("study", name) for name in ("table.md", "table.csv", "report.html", "results/a.json")),
        *(("study", name) for name in ("runs/a/lmbda_0.2/run.json", ".lock")),
        ("study", "models/a/lmbda_0.1.safetensors"),
        *(("demo", name) for name in ("run/run.json", "model.safetensors", "trained.png")),
        *(("demo", name) for name in ("shipped.lic", "shipped.png", "trained.lic")),
    ],
)
def test_a_folder_with_anothers_file_is_refused_untouched(
    command, name, cli, flags, photos, tmp_path
):
    root, arguments = flags["workdir"], []
    like = {".png": photos / "0.png", ".safetensors": stored("mbt2018")}.get((root / name).suffix)
    files.write_bytes(root / name, like.read_bytes() if like else b'{"format": 1, "lr": 3}')
    if command in ("sweep", "study"):
        flags |= {"lmbdas": "0.1,0.2", "eval_data": photos / "0.png"}
    if command == "study":
        files.write_bytes(tmp_path / "a.flags", b"--seed=0")
        arguments = [tmp_path / "a.flags"]
    before = everything(root)
    given = {"workdir": root} if command == "demo" else flags
    cli(command, *arguments, **given).fails(name.split("/")[0])
    assert everything(root) == before


def test_notes_and_copies_of_checkpoints_outlive_a_run(cli, flags, tmp_path):
    root = flags["workdir"]
    files.write_bytes(root / "train.log", b"a log")
    cli("train", checkpoint_every=1, **flags).ok()
    shutil.copytree(root / "checkpoints/1", root / "checkpoints/1_best")
    shutil.copytree(root / "checkpoints/1", root / "checkpoints/01")
    (root / "checkpoints/1/notes.txt").write_text("the first")
    (root / "checkpoints/2").rename(tmp_path / "elsewhere")
    (root / "checkpoints/2").symlink_to(tmp_path / "elsewhere")
    mine = [root / "checkpoints/1_best", root / "checkpoints/01", tmp_path / "elsewhere"]
    before = list(map(everything, mine))
    cli("train", checkpoint_every=1, keep_checkpoints=1, **flags | {"steps": 4}).ok()
    assert list(map(everything, mine)) == before and (root / "train.log").read_text() == "a log"
    assert os.listdir(root / "checkpoints/1") == ["notes.txt"] and saved(flags) == [4, 2]


def test_export_and_import_replace_only_a_model(cli, tmp_path):
    (output := tmp_path / "thesis.tex").write_text("years of work")
    cli("export", workdir=FIXTURES / "workdir", output=output).fails(output, "not written by")
    cli("import", "none.pth", method="mbt2018", output=output).fails(output, "not written by")
    assert output.read_text() == "years of work"
    for model in FIXTURES.glob("*.safetensors"):
        outputs.check(model, outputs.MODEL)
    outputs.check(FIXTURES / "result.json", outputs.RESULT)


@pytest.mark.parametrize("name", ["run[1]", "[2026] paper/a*b?", "{a} 100%#1", "λ\\x"])
def test_any_path_takes_checkpoints(name, tmp_path, monkeypatch):
    (scratch := tmp_path / "[tmp]").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    checkpoints.save(tmp_path / name, 1, ARRAYS)
    np.testing.assert_equal(checkpoints.restore(tmp_path / name), (1, ARRAYS))
    assert not list(scratch.iterdir())


def test_a_checkpoint_that_orbax_itself_wrote_under_brackets_is_read(tmp_path):
    arrays = ARRAYS | {"format": np.array([1])}
    with ocp.PyTreeCheckpointer() as writer:
        writer.save(tmp_path / "run[1]/5", arrays | {"digest": checkpoints._digest(arrays)})
    np.testing.assert_equal(checkpoints.read(tmp_path / "run[1]", 5), ARRAYS)


def test_a_save_that_does_not_read_back_costs_no_checkpoint(cli, flags, monkeypatch):
    cli("train", keep_checkpoints=1, **flags).ok()
    write = files.write_bytes

    def lossy(path, data, **options):
        write(path, data[:-9] if "/checkpoints/" in str(path) else data, **options)

    monkeypatch.setattr(files, "write_bytes", lossy)
    cli("train", **flags | {"steps": 4}).fails("cannot save step 4", "damaged")
    assert saved(flags) == [2]


@pytest.mark.parametrize(
    "error", [OSError(errno.EIO, "I/O error"), ValueError("[OS error 24: EMFILE]")]
)
def test_a_failure_inside_orbax_is_no_damage(error, cli, flags, monkeypatch):
    cli("train", checkpoint_every=1, **flags).ok()
    before = everything(flags["workdir"] / "checkpoints")

    def failing(_):
        raise error

    monkeypatch.setattr(checkpoints, "_decode", failing)
    assert "damaged" not in cli("train", **flags | {"steps": 4}).fails("cannot read").err
    assert everything(flags["workdir"] / "checkpoints") == before


@pytest.mark.slow
def test_damage_to_any_file_is_harmless_or_known_as_damage(tmp_path):
    checkpoints.save(tmp_path, 1, ARRAYS)
    random, found = np.random.default_rng(0), 0
    for path in list(files.below(tmp_path)):
        data = path.read_bytes()
        for damaged in None, data[: len(data) // 2], random.bytes(len(data)):
            path.unlink() if damaged is None else path.write_bytes(damaged)
            try:
                np.testing.assert_equal(checkpoints.read(tmp_path, 1), ARRAYS)
            except checkpoints.Damaged:
                found += 1
        path.write_bytes(data)
    assert found >= 6


def test_a_damaged_checkpoint_stays_until_a_newer_is_whole_and_displaces_none(cli, flags):
    cli("train", checkpoint_every=2, **flags | {"steps": 4}).ok()
    (flags["workdir"] / "checkpoints/4/_METADATA").write_text("{")
    assert "4 is damaged" in cli("train", **flags | {"steps": 3}).ok().err
    assert saved(flags) == [4, 3, 2]
    cli("train", **flags | {"steps": 5}).ok()
    assert saved(flags) == [5, 3]


def test_a_full_disk_stops_the_logging_too(cli, flags, monkeypatch):
    def full(path, *_):
        with files.reporting("write", path):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(files, "append", full)
    cli("train", log_every=1, **flags | {"steps": 10**6}).fails("metrics.jsonl", "no space left")


def test_other_data_is_refused_unless_it_is_accepted(cli, flags, photos):
    cli("train", **flags).ok()
    before, other = everything(flags["workdir"]), {"train_data": photos / "0.png", "steps": 3}
    for dry in "--dry_run", "--nodry_run":
        cli("train", dry, **flags | other).fails("other data", "(6 images)", "--accept_new_data")
    assert everything(flags["workdir"]) == before
    cli("train", "--accept_new_data", **flags | other).ok()
    cli("train", **flags | other | {"steps": 4}).ok()
    record = json.loads((flags["workdir"] / "run.json").read_text())["data"]
    assert [(e["from_step"], e["sources"][0]["images"]) for e in record] == [(0, 6), (2, 1)]


def test_a_study_checks_each_runs_data_and_flags_before_it_trains(cli, flags, photos, tmp_path):
    root, held_out = flags["workdir"], support.write_photos(tmp_path / "held_out", 1)
    cli("train", seed=1, **flags | {"workdir": root / "runs/z/lmbda_0.0075"}).ok()
    files.write_bytes(tmp_path / "study/a.flags", b"--seed=2")
    before, flags["eval_data"] = everything(root), held_out
    for text, words in ("", "seed=1, not seed=0"), ("--seed=1", "--accept_new_data"):
        files.write_bytes(tmp_path / "study/z.flags", text.encode())
        other = {"train_data": photos / "1.png"} if text else {}
        cli("study", tmp_path / "study", **flags | other).fails("z: ", words)
    assert everything(root) == before


def test_held_out_images_are_left_out_of_training(cli, flags, photos, monkeypatch):
    monkeypatch.setattr(validation, "Validation", lambda *_: None)
    cli("train", eval_data=photos / "0.png", **flags).ok()
    assert Workdir(flags["workdir"]).history().sources[0].images == 5


def test_a_resumed_run_has_what_it_stored_whatever_the_preset_is_now(cli, flags, monkeypatch):
    cli("train", set="flip=true", **flags).ok()
    before, tiny = Workdir(flags["workdir"]).record(), Mbt2018.preset("tiny", "mse", 0)
    monkeypatch.setattr(Mbt2018, "preset", lambda *_: tiny | {"learning_rate": 1, "channels": 4})
    flags["steps"] = 3
    cli("train", set=["flip=true", "channels=4"], **flags).fails("channels=8, not channels=4")
    cli("train", **flags).fails("flip=True, not flip=False")
    cli("train", set="flip=true", **flags | {"size": "small"}).fails("size=tiny")
    cli("train", set="flip=true", **flags | {"method": "elic"}).fails("mbt2018", "elic")
    cli("train", set=["flip=1", "learning_rate=2e-3"], **flags).ok()
    assert Workdir(flags["workdir"]).record() == before
    assert metrics_of(flags["workdir"])[-1]["learning_rate"] == 0.002


@pytest.mark.parametrize("method", ["asymmetric", "adaptive", "dual_branch", "resgdn"])
def test_a_new_run_has_the_architecture_of_its_weights_and_else_its_preset(method):
    preset = configure(method, "small")
    old = preset.config.from_dict(model_format.read(stored(method)).config)
    found = RunRequest(init_from=str(stored(method))).new()
    recipe = preset.replace(learning_rate=4e-4).recipe
    assert (found.method, found.lmbda, found.recipe) == (method, preset.lmbda, recipe)
    assert found.config != preset.config
    for name, value in found.config.to_dict().items():
        source = preset.config if name in old.training_only + old.coding_only else old
        assert value == getattr(source, name), name


def test_fine_tuning_keeps_a_learning_rate_that_is_low_or_named():
    weights = str(stored("adaptive"))
    paper = RunRequest(size="paper", init_from=weights).new()
    assert paper.recipe == configure("adaptive", "paper").recipe
    named = RunRequest(init_from=weights, settings={"learning_rate": 0.01}).new()
    assert named.recipe.learning_rate == 0.01


def test_old_weights_bring_no_old_loss_and_flags_win():
    old = str(stored("resgdn"))
    assert model_format.read(old).config["l2_weight"] != configure("resgdn").config.l2_weight
    assert RunRequest(init_from=old).new().config.l2_weight == configure("resgdn").config.l2_weight
    assert RunRequest(init_from=old, settings={"l2_weight": 7}).new().config.l2_weight == 7


@pytest.mark.slow
def test_init_from_takes_a_shipped_models_name(cli, flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "compact-1").mkdir()  # As when a workdir is named after it.
    experiment = RunRequest(size="tiny", init_from="compact-1").new()
    model = model_format.read(shipped.path_of("compact-1"))
    assert experiment.method == "compact" and experiment.config.decoder_blocks == tuple(
        model.config["decoder_blocks"]
    )
    np.testing.assert_equal(origin.weights(experiment, "compact-1"), model.params)
    del flags["method"]
    cli("train", init_from="pyramid1", **flags).fails("does not exist", "did you mean pyramid-1")
    cli("train", **flags).fails("needs --method or --init_from")
    assert not flags["workdir"].exists()


def test_another_init_from_is_refused_and_the_same_may_be_gone(cli, flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(origin.model_file, "check_params", lambda *_: None)
    cli("train", **flags | {"workdir": "first"}).ok()
    cli("train", init_from="none", **flags | {"workdir": "first"}).fails("with new weights")
    cli("train", init_from="first", **flags).ok()
    for other in "none", stored("mbt2018"):
        cli("train", init_from=other, **flags).fails("started from first", other)
    shutil.rmtree("first")
    for same in {"init_from": "first"}, {"init_from": tmp_path / "first"}, {}:
        cli("train", **flags | same).ok()


@pytest.mark.slow
def test_a_finite_explosion_stops_its_run_alone_and_keeps_the_sound_checkpoints(
    cli, flags, monkeypatch
):
    root, lmbdas = flags["workdir"], f"{toy.SPIKES},{toy.EXPLODES}"
    flags |= {"lmbdas": lmbdas, "steps": 32, "log_every": 2}
    cli("sweep", **flags | {"steps": 4}).ok()
    flags["checkpoint_every"] = 12
    for patience in 500, 500, 15:  # At the end, again on resuming, and on the way.
        monkeypatch.setattr(divergence, "PATIENCE", patience)
        last = cli("sweep", **flags).fails("diverged", toy.EXPLODES).err.splitlines()[-1]
        assert str(toy.SPIKES) not in last
        assert checkpoints.steps(root / f"lmbda_{toy.EXPLODES}/checkpoints") == [4]
        assert Workdir(root).for_lmbda(toy.SPIKES).newest_step() == 32
    assert metrics_of(root / f"lmbda_{toy.EXPLODES}")[-1]["step"] < 24


def test_the_larger_loss_of_a_second_phase_is_no_divergence(cli, flags):
    flags |= {"method": "backproj", "set": "phase2_start=25", "log_every": 3}
    for steps in 32, 48:  # The second launch resumes in that phase.
        cli("train", **flags | {"steps": steps}).ok()
    first, *_, last = metrics_of(flags["workdir"])
    assert last["step"] == 48 and last["loss"] > 100 * first["loss"] and last["psnr"] < 13


def test_hard_batches_and_a_rising_loss_are_no_divergence():
    watch, random = divergence.Divergence(), np.random.default_rng(0)
    for step in range(2000):
        hard = 100 if random.random() < 0.05 else 1
        watch.note(StepStats(hard * (0.01 + step), hard * 1e-3, 1.0, 1e-4, bad_steps=0, bpp=1))
        assert not watch.steps


@pytest.mark.parametrize(("steps", "refused"), [([0, 9], True), ([4, 9], True), ([9, 0], False)])
def test_a_run_that_another_host_holds_is_not_begun_again(steps, refused, tmp_path, monkeypatch):
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    monkeypatch.setattr(hosts, "together", lambda action: action())
    monkeypatch.setattr(hosts, "gather", lambda _: steps)
    if refused:
        with pytest.raises(LicError, match="host 1 has a checkpoint of step 9"):
            plan._check_first_host(Workdir(tmp_path))
    else:
        plan._check_first_host(Workdir(tmp_path))


@pytest.mark.slow
def test_each_log_line_is_one_transfer_of_the_right_steps_and_runs(cli, flags, monkeypatch):
    lmbdas, get, transfers = [0.01, 0.02, 0.03, 0.04, 0.05], jax.device_get, []
    flags |= {"lmbdas": ",".join(map(str, lmbdas)), "batch_size": 1}  # Two rounds of four groups.
    cli("sweep", **flags).ok()
    monkeypatch.setattr(jax, "device_get", lambda x: transfers.append(x) or get(x))
    cli("sweep", log_every=40, **flags | {"steps": 90}).ok()
    assert len(transfers) == 3
    for lmbda in lmbdas:
        log = metrics_of(flags["workdir"] / f"lmbda_{lmbda}")
        assert [16 * line["bpp"] for line in log] == [0.5, 20.5, 59.5, 84.5]  # Means of the steps.
        assert [line["bpp_rounded"] for line in log] == pytest.approx(4 * [lmbda])


def test_tensorboards_records_are_whole(cli, flags):
    cli("train", log_every=1, **flags).ok()
    (path,) = flags["workdir"].glob("tensorboard/events.out.tfevents.*")
    data, events = path.read_bytes(), []
    while data:
        (size,) = struct.unpack("<Q", data[:8])
        for part, stated in (data[:8], data[8:12]), (data[12:][:size], data[12 + size :][:4]):
            crc = crc32c(part)
            assert ((crc >> 15 | crc << 17) + 0xA282EAD8) % 2**32 == int.from_bytes(stated[::-1])
        events.append(Event.FromString(data[12:][:size]))
        data = data[16 + size :]
    losses = {e.step: v.simple_value for e in events for v in e.summary.value if v.tag == "loss"}
    assert events[0].file_version == "brain.Event:2"
    assert losses == pytest.approx({m["step"]: m["loss"] for m in metrics_of(flags["workdir"])})


def test_steps_go_on_during_a_save_and_sigterm_saves_before_all_else(cli, flags, monkeypatch):
    events, overtaken = [], threading.Event()
    advance, save = launch.Stepper.advance, checkpoints.save

    def stepping(self, step, *rest):
        if step == 12:
            os.kill(os.getpid(), signal.SIGTERM)
        return advance(self, step, *rest)

    def saving(folder, step, arrays):
        assert step != 10 or overtaken.wait(60)  # Stuck, until the last checkpoint is whole.
        save(folder, step, arrays)
        events.append(f"saved {step}")
        overtaken.set()

    def validate(*_):
        events.append("validated")
        return {"val_loss": 1.0}, np.ones((2, 2, 3))

    flags |= {"steps": 15, "checkpoint_every": 10, "eval_data": flags["train_data"] / "0.png"}
    monkeypatch.setattr(validation, "Validation", lambda *_: validate)
    with monkeypatch.context() as patch:
        patch.setattr(launch.Stepper, "advance", stepping)
        patch.setattr(checkpoints, "save", saving)
        assert cli("train", **flags).fails("after saving").code == 128 + signal.SIGTERM
    assert events == ["validated", "saved 13", "saved 10"] and saved(flags) == [13, 10]
    cli("train", **flags).ok()
    assert [line["step"] for line in metrics_of(flags["workdir"])] == [10, 13, 15]
    cli("train", **flags | {"workdir": (whole := flags["workdir"].parent / "whole")}).ok()
    np.testing.assert_array_equal(weights_of(flags["workdir"]), weights_of(whole))
