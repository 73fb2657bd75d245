"""lic-jax study, export --set, and flagfiles that include each other."""

import csv
import dataclasses
import json
import shutil

import numpy as np
import pytest
from PIL import Image

import lic_jax
import support
from lic_jax.bitstream import model_format
from lic_jax.cli import main
from lic_jax.methods.experiment import configure
from lic_jax.workflows import study, study_plan, study_table
from support import FIXTURES, ROOT

pytestmark = pytest.mark.one_jax
TINY = "--method=asymmetric\n--size=tiny\n"


def write(folder, **texts):
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        (folder / f"{name}.flags").write_text(text)
    return folder


def rows_of(workdir):
    return list(csv.DictReader((workdir / "table.csv").read_text().splitlines()))


@pytest.fixture
def flags(photos, tmp_path):
    held_out = shutil.copy(photos / "0.png", tmp_path / "held_out.png")
    return {"train_data": photos, "eval_data": held_out, "workdir": tmp_path / "study"}


@pytest.fixture
def variants(cli, flags, monkeypatch):
    """What the command makes of its arguments."""

    def parse(*arguments, **more):
        found = []
        monkeypatch.setattr(study, "run", lambda variants, *_: found.extend(variants) or ())
        cli("study", *arguments, **flags | more).ok()
        return found

    return parse


@pytest.fixture
def plan(variants, flags, monkeypatch):
    """Each flagfile's run folders, and how many of them it trains itself."""
    # Tracing takes seconds.
    monkeypatch.setattr("lic_jax.training.plan.param_shapes", lambda model: None)

    def make(*arguments, **more):
        plans = study_plan.make(variants(*arguments, **more), flags["workdir"] / "runs")
        return {
            variant.name: ([job.workdir.path.parent.name for job in runs], len(own))
            for variant, runs, own in plans
        }

    return make


@pytest.mark.slow
@pytest.mark.xdist_group("asymmetric")
def test_a_study_trains_once_tabulates_real_files_and_resumes(cli, flags, photos, tmp_path):
    write(tmp_path, recipe=f"# Published: 1 dB <b>|\n{TINY}--lmbda=0.02\n--steps=900")
    texts = {"=<i>all": "--set=skip_zero_channels=false", "seed": "--seed=0\n--lmbda=0.03"}
    folder = write(
        tmp_path / "a", **{k: f"--flagfile=../recipe.flags\n{v}" for k, v in texts.items()}
    )
    root = flags["workdir"]
    mapped = support.mappings()
    assert "published: 1 dB" in cli("study", folder, steps=2, **flags).ok().out
    assert support.mappings() < mapped + 2500  # Each train step that JAX keeps has about 3,000.
    assert [p.parts[-3] for p in sorted(root.rglob("run.json"))] == ["recipe", "seed"]
    rows = rows_of(root)
    assert [row["Flagfile"] for row in rows] == ["recipe", "'=<i>all", "seed"]
    assert "BD-rate (%)" not in rows[0] and rows[2]["Loss change (%)"] == ""

    pixels = np.array(Image.open(photos / "0.png"))
    for row, name in zip(rows, ["recipe", *texts], strict=True):
        codec = lic_jax.load(root / f"models/{name}/lmbda_{row['lmbda']}.safetensors")
        data = codec.compress(pixels)
        bpp, error = 24 * len(data) / pixels.size, np.square(codec.decompress(data) - 1.0 * pixels)
        assert float(row["bpp"]) == pytest.approx(bpp, abs=1e-4)
        assert float(row["Loss"]) == pytest.approx(bpp + float(row["lmbda"]) * error.mean(), 1e-4)
    assert rows[0]["PSNR"] == rows[1]["PSNR"] and rows[0]["bpp"] != rows[1]["bpp"]
    for page in (root / "report.html").read_text(), (root / "table.md").read_text():
        assert "published: 1 dB &lt;b&gt;" in page and "<i>" not in page

    again = cli("study", folder, steps=2, **flags).ok()
    assert "evaluating" not in again.err and rows_of(root) == rows
    cli("study", folder / "=<i>all.flags", steps=2, **flags).ok()
    assert len(list(root.rglob("run.json"))) == 2
    assert "from step 2" in cli("study", folder, steps=3, **flags).ok().err
    assert {row["Steps"] for row in rows_of(root)} == {"3"}
    cli("study", folder, steps=3, batch_size=4, **flags).fails("recipe:", "batch_size=8")


@pytest.mark.slow
@pytest.mark.xdist_group("mbt2018")
def test_a_flagfile_that_diverges_costs_only_its_own_rows(cli, flags, tmp_path):
    base = "--method=mbt2018\n--size=tiny\n--steps=12\n"
    folder = write(tmp_path / "a", bad=base + "--lmbda=1e38", good=base)
    report = json.loads(cli("study", folder, "--dry_run", **flags).ok().out)
    assert report["hours"] == sum(each["hours"] for each in report["flagfiles"].values()) > 0
    assert report["runs"] == 2 and not flags["workdir"].exists()
    cli("study", folder, **flags).fails("non-finite", "bad")
    (row,) = rows_of(flags["workdir"])
    assert row["Flagfile"] == "good" and "Left out" in row["Method"]


@pytest.mark.parametrize("method", ["asymmetric", "dual_branch", "resgdn", "adaptive", "backproj"])
def test_a_papers_ablations_follow_its_own_setting(method, variants):
    folder = ROOT / "experiments" / method / "ablations"
    first, *rest = variants(folder)
    assert first.name in ("mse", "paper") and first.published
    assert [variant.name for variant in rest] == [p.stem for p in sorted(folder.iterdir())]
    for variant in rest:
        assert [e.lmbda for e in variant.experiments] == [e.lmbda for e in first.experiments]
        assert variant.experiments[0].recipe == first.experiments[0].recipe
        assert bool(variant.switches) == (variant.experiments == first.experiments)


def test_the_command_line_wins(variants, tmp_path):
    text = "--lmbdas=0.1,0.2\n--steps=9\n--batch_size=2\n--set=pqf=false\n--set=channels=4\n"
    path = write(tmp_path, a=TINY + text + "--train_data=elsewhere") / "a.flags"
    (variant,) = variants(path, steps=3, lmbda=0.3, set=["batch_size=4", "channels=6"])
    expected = configure("asymmetric", "tiny", 0.3, pqf=False, batch_size=4, channels=6)
    assert variant.experiments == [expected] and variant.options.steps == 3


def test_files_of_one_name_are_told_apart_and_a_shared_part_is_no_row(variants, tmp_path):
    for name in "xy":
        write(tmp_path / name, common="--size=tiny", a="--flagfile=common.flags\n--method=adaptive")
    found = variants(tmp_path / "x", tmp_path / "y", tmp_path / "y/../x/a.flags")
    assert [variant.name for variant in found] == ["x-a", "y-a"]


def test_only_identical_trainings_are_shared(plan, tmp_path, photos):
    texts = {
        "b_coding": "--set=skip_zero_channels=false\n--log_every=1",
        "c_overlap": "--lmbdas=0.2,0.3\n--set=pqf=true",
        "d_steps": "--steps=7",
        "e_seed": "--seed=1",
        "f_crops": "--crops_per_image=1",
    }
    recipe = TINY + "--lmbdas=0.1,0.2\n"
    found = plan(write(tmp_path / "a", a=recipe, **{k: recipe + v for k, v in texts.items()}))
    assert found.pop("b_coding") == (["a", "a"], 0)
    assert found.pop("c_overlap") == (["a", "c_overlap"], 1)
    assert found == {name: ([name] * 2, 2) for name in ("a", "d_steps", "e_seed", "f_crops")}


@pytest.mark.xdist_group("asymmetric")
def test_a_run_is_found_under_any_name_and_never_taken_for_another(
    plan, flags, trained, photos, tmp_path
):
    shutil.copytree(trained("asymmetric"), flags["workdir"] / "runs/a/lmbda_0.0075")
    same = TINY + "--steps=40\n"
    folder = write(tmp_path / "a", a=same + "--seed=1", b=same, c=TINY + "--steps=41")
    assert plan(folder) == {"a": (["a.2"], 1), "b": (["a"], 1), "c": (["c"], 1)}
    assert plan(folder / "b.flags", train_data=photos / "1.png") == {"b": (["b"], 1)}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TINY + "--set=pfq=false", "z.flags: unknown asymmetric setting 'pfq'"),
        (TINY + "--stps=3", "z.flags, line 3"),
        (TINY + "stray", "'stray' is not a flag"),
        (TINY + "--lmbda=0.1\n--lmbdas=0.2", "both"),
        (TINY + "--dry_run", "command line"),
        (TINY + "--set=skip_zero_channels=maybe", "true or false"),
        (TINY + "--set=accumulate=3", "z: "),
        (TINY + "--init_from=nowhere", "nowhere"),
        (TINY + "--crop_size=256", "no readable image"),
        ("--flagfile=../none.flags", "none.flags"),
        ("--size=tiny", "needs --method"),
    ],
)
def test_a_bad_last_flagfile_stops_a_study_before_it_trains(text, words, cli, flags, tmp_path):
    cli("study", write(tmp_path / "a", a=TINY, z=text), **flags).fails(words)
    assert not flags["workdir"].exists()


def test_bad_folders_are_refused_before_training(cli, flags, tmp_path):
    cli("study", tmp_path, **flags).fails("no .flags files")
    cli("study", tmp_path / "typo", **flags).fails("typo")
    folder = write(tmp_path / "a", a=TINY)
    cli("study", folder, **flags | {"eval_data": ""}).fails("needs --eval_data")
    cli("study", folder, **flags | {"workdir": FIXTURES / "workdir"}).fails("holds a run")
    (support.write_photos(tmp_path / "images", 1) / "1.png").write_bytes(b"\x89PNG")
    cli("study", folder, **flags | {"eval_data": tmp_path / "images"}).fails("1.png")
    assert not flags["workdir"].exists()


def test_four_lambdas_give_a_bd_rate_and_three_the_loss_alone(variants, tmp_path):
    (variant,) = variants(write(tmp_path / "a", a=TINY))

    def result(name, factor, count=4):
        stored = json.loads((FIXTURES / "result.json").read_text())
        columns = {key: values[:count] for key, values in stored["results"].items()}
        stored |= {"name": name, "results": columns, "points": stored["points"][:count]}
        columns["bpp"] = [factor * bpp for bpp in columns["bpp"]]
        for index, point in enumerate(stored["points"]):
            point |= {"lmbda": 0.01 * 2**index, "step": 1, "quality": None}
            point["images"][0]["bpp"] *= factor
        (path := tmp_path / f"{name}.json").write_text(json.dumps(stored))
        return dataclasses.replace(variant, name=name), path

    study_table.write([result("a", 1), result("b", 1.1), result("c", 1, 3)], [], tmp_path)
    study_table.check_outputs(tmp_path)  # It knows its own files.
    rows = rows_of(tmp_path)
    assert [row["BD-rate (%)"] for row in rows] == 4 * ["+0.00"] + 4 * ["+10.00"] + 3 * [""]
    assert [row["Over"].endswith(" dB") for row in rows] == 8 * [True] + 3 * [False]
    change = 10 * float(rows[0]["bpp"]) / float(rows[0]["Loss"])
    assert float(rows[4]["Loss change (%)"]) == pytest.approx(change, abs=0.01)
    assert [row["Loss"] for row in rows[8:]] == [row["Loss"] for row in rows[:3]]


@pytest.mark.xdist_group("asymmetric")
def test_export_sets_only_switches_that_leave_the_weights_alone(cli, trained, tmp_path):
    flags = {"workdir": trained("asymmetric"), "output": tmp_path / "m"}
    cli("export", set="pqf=false", **flags).fails("pqf decides the weights", "skip_zero_channels")
    cli("export", set="skip_zero=false", **flags).fails("did you mean skip_zero_channels")
    cli("export", set="skip_zero_channels=2", **flags).fails("true or false")
    assert not flags["output"].exists()
    cli("export", set="skip_zero_channels=false", **flags).ok()
    before = model_format.read(flags["workdir"] / "model.safetensors")
    after = model_format.read(flags["output"])
    assert after.config == before.config | {"skip_zero_channels": False}
    np.testing.assert_equal(after.params, before.params)


def test_an_included_flagfile_is_found_from_any_folder(tmp_path, monkeypatch, capsys):
    def steps(path):
        found = []
        command = dataclasses.replace(main.COMMANDS["train"], run=found.append)
        command([f"--flagfile={path}", "--method=m", "--train_data=d"])
        return found[0].steps

    write(tmp_path / "a", base="--steps=1")
    folder = write(tmp_path / "a/b", up="--flagfile=../base.flags", flat="--flagfile=near.flags")
    write(folder, near="--steps=2")
    monkeypatch.chdir(write(tmp_path / "here"))
    assert (steps(folder / "up.flags"), steps(folder / "flat.flags")) == (1, 2)
    assert not capsys.readouterr().err
    write(tmp_path, base="--steps=3")
    write(tmp_path / "here", near="--steps=4")  # Where absl looks.
    assert (steps(folder / "up.flags"), steps(folder / "flat.flags")) == (1, 4)
    assert capsys.readouterr().err.count(", and not ") == 2
