"""experiments/examples, run as docs/extending runs them."""

import json
import pickle
import re
import shutil
import sys

import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict

import lic_jax
import outside
import support
from lic_jax.codec.rate_control import Request
from lic_jax.methods.experiment import configure, init_params
from lic_jax.pictures.images import Picture
from lic_jax.training import checkpoints, origin
from lic_jax.training.request import RunRequest
from lic_jax.training.step import Batch, Trainer
from support import ROOT, metrics_of, photo, relative

pytestmark = pytest.mark.slow
EXAMPLES = ROOT / "experiments/examples"
PLAIN, ATTENTION, ADVERSARIAL = (
    f"{EXAMPLES}/{name}"
    for name in (
        "plain_flax.py:PlainFlax",
        "attention_context.py:AttentionContext",
        "adversarial.py:Adversarial",
    )
)


def test_plain_flax_sweeps_exports_and_evaluates_with_exact_files(cli, photos, tmp_path):
    assert len((EXAMPLES / "plain_flax.py").read_text().splitlines()) < 60
    run, image = tmp_path / "run", photos / "0.png"
    flags = {"method": PLAIN, "train_data": photos, "workdir": run, "eval_data": image}
    result = cli("sweep", *support.TRAIN_FLAGS, lmbdas="0.001,0.1", **flags).ok()
    assert "float" not in result.err
    cli("export", workdir=run, output=tmp_path / "models").fails("PlainFlax", "--method=FILE.py")
    cli("evaluate", model=run, method=PLAIN, data=image, output=tmp_path / "r.json").ok()
    columns = json.loads((tmp_path / "r.json").read_text())["results"]
    header = 8 * 32 / (176 * 200)
    assert columns["bpp"] == pytest.approx(columns["bpp-estimated"], rel=0.03, abs=header)

    codec = lic_jax.load(run / "models/lmbda_0.1.safetensors", method=PLAIN, range_coder="builtin")
    (tmp_path / "job").write_bytes(pickle.dumps((codec, data := codec.compress(photo(50, 70)))))
    script = (
        "import pickle; c, data = pickle.load(open('job', 'rb')); print(c.decompress(data).mean())"
    )
    elsewhere = {"XLA_FLAGS": support.xla_flags(1, "--xla_cpu_max_isa=SSE4_2")}
    mean = support.run(sys.executable, "-c", script, cwd=tmp_path, env=elsewhere)
    assert float(mean) == pytest.approx(codec.decompress(data).mean(), abs=0.01)


def test_attention_context_says_that_it_runs_in_float(cli, photos, tmp_path):
    model, file = {"model": tmp_path / "m", "method": ATTENTION}, tmp_path / "a.lic"
    result = cli(
        "train", *support.TRAIN_FLAGS, method=ATTENTION, train_data=photos, workdir=tmp_path
    )
    assert result.ok().err.index("only on the machine") < result.err.index("training 10/40")
    cli("export", workdir=tmp_path, output=tmp_path / "m", method=ATTENTION).ok()
    cli("compress", photos / "0.png", file, **model).ok()
    cli("decompress", file, tmp_path / "a.png", **model).ok()
    assert "only on the machine" in cli("info", file).ok().out


def test_adversarial_logs_its_terms_and_resumes_with_its_second_network(cli, photos, tmp_path):
    flags = {"method": ADVERSARIAL, "train_data": photos}
    cli("train", *support.TRAIN_FLAGS, workdir=tmp_path / "whole", **flags).ok()
    shutil.copytree(tmp_path / "whole", tmp_path / "broken", ignore=shutil.ignore_patterns("40"))
    cli("train", *support.TRAIN_FLAGS, workdir=tmp_path / "broken", **flags).ok()
    half, whole, resumed = (
        checkpoints.read(tmp_path / name / "checkpoints", step)
        for name, step in (("whole", 20), ("whole", 40), ("broken", 40))
    )
    assert all(np.array_equal(whole[name], resumed[name]) for name in whole)
    state = [name for name in whole if name.startswith("optimizer")]
    assert len(state) > 20 and not any(np.array_equal(half[k], whole[k]) for k in state)
    line = metrics_of(tmp_path / "whole")[-1]
    terms = (
        line["bpp"],
        0.0075 * line["loss/distortion"],
        line["loss/edges"],
        line["loss/adversarial"],
    )
    assert line["loss"] == pytest.approx(sum(terms), rel=1e-4) and line["loss/adversary"] > 0


def test_a_second_network_gets_the_same_step_from_micro_batches():
    batch, results = Batch(np.stack([photo(64, 64, i) for i in range(4)]), 0, 0.01, 0.0), []
    for parts in 1, 2:
        trainer = Trainer(configure(ADVERSARIAL, "tiny", accumulate=parts))
        state = jax.jit(trainer.step)(trainer.init(init_params(trainer.model, 0)), batch)[0]
        moment = state.optimizer[1].optimizer[0].mu
        results.append(np.concatenate([v.ravel() for v in jax.tree.leaves(moment)]))
    assert relative(*results) < 1e-4


def test_effort_lowers_the_methods_own_loss(tmp_path):
    class WantsRed(outside.Simple):
        def distortion(self, x, x_hat):
            return 0 * x.mean()

        def extra_losses(self, x, out):
            return {"red": -30 * out.x_hat[..., 0].mean()}

    coding, picture = support.exported(WantsRed, tmp_path), Picture(photo(64, 64))
    plain, refined = (coding.decode(coding.encode(picture, Request(effort=e)).data) for e in (0, 1))
    assert refined.pixels[..., 0].mean() > plain.pixels[..., 0].mean() + 20


def test_swap_block_starts_from_the_weights_of_all_other_blocks():
    assert len((EXAMPLES / "swap_block.py").read_text().splitlines()) <= 20
    source = str(support.stored("asymmetric"))
    experiment = RunRequest(f"{EXAMPLES}/swap_block.py:SwapBlock", "tiny", init_from=source).new()
    params = origin.weights(experiment, source)
    old, new = (
        flatten_dict(p, sep="/") for p in (support.pipeline(source).exported.params, params)
    )
    assert all(path.startswith("decoder/MultiScale_0/") for path in old.keys() ^ new.keys())
    assert all(np.array_equal(old[path], new[path]) for path in old.keys() & new.keys())

    def error(decoder):
        variables = {"params": params | {"decoder": decoder}}
        y = np.ones((1, 4, 4, 8), np.float32)
        return (experiment.model().apply(variables, y, method="synthesize") ** 2).mean()

    gradient = jax.jit(jax.grad(error))(params["decoder"])["MultiScale_0"]["replacement"]
    assert np.any(gradient["Conv_1"]["kernel"]) and np.any(gradient["Conv_3"]["kernel"])


def test_own_loop_learns_and_its_bytes_match_its_estimate():
    out = support.run(sys.executable, EXAMPLES / "own_loop.py")
    size, estimate, psnr = map(float, re.findall(r"[\d.]+", out.splitlines()[-1]))
    assert size == pytest.approx(estimate + 8, rel=0.02) and psnr > 22
