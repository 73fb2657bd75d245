"""LPIPS, with a random AlexNet in place of the one that would have to be downloaded."""

import json

import numpy as np
import pytest
from PIL import Image

import support
from support import photo

# The authors' package on its own, as its README uses it.
REFERENCE = """
import lpips, numpy, torch, torchvision
from PIL import Image
for seed, path in enumerate(["home/hub/checkpoints/alexnet-owt-7be5be79.pth", "other.pth"]):
    torch.manual_seed(seed)
    weights = torchvision.models.alexnet().state_dict()
    torch.save(weights if seed == 0 else {k: v for k, v in weights.items() if "feat" in k}, path)
torch.save({"features.0.weight": torch.zeros(64, 3, 3, 3)}, "vgg.pth")
torch.save(torch.nn.ReLU(), "pickle.pth")
pair = [torch.tensor(numpy.array(Image.open(path))) for path in ("data/a.png", "a.jpg")]
pair = [x.permute(2, 0, 1)[None] / 255 for x in pair]
print(lpips.LPIPS(net="alex", verbose=False)(*pair, normalize=True).item())
"""
# PyTorch is borrowed from CompressAI's environment. One process runs all, since it starts slowly.
OURS = """
import contextlib, io, json, sys
sys.path.append(sys.argv[1])
import torch
from lic_jax.cli import main

def offline(*arguments, **options):
    raise OSError(101, "Network is unreachable")

def run(*flags):
    with contextlib.redirect_stderr(io.StringIO()) as err, contextlib.redirect_stdout(err):
        common = "evaluate --codec=jpeg --quality=10,30,60,90 --data=data --metrics=lpips".split()
        return main.run([*common, *flags]), "", err.getvalue()

torch.hub.download_url_to_file = offline
results = {"cached": run("--output=cached.json")}
for name in "other", "vgg", "pickle", "none":
    results[name] = run(f"--output={name}.json", f"--lpips_backbone={name}.pth")
torch.hub.set_dir("empty")
print(json.dumps(results | {"offline": run("--output=offline.json")}))
"""


@pytest.mark.slow
def test_lpips_equals_its_authors_and_knows_its_backbone(cli, tmp_path):
    peer = support.interpreter(".venv-peer-compressai", "lpips")
    same_python = support.interpreter(".venv", "jax")  # PyTorch is built for one version.
    for folder in "data", "home/hub/checkpoints":
        (tmp_path / folder).mkdir(parents=True)
    Image.fromarray(photo(31, 90)).save(tmp_path / "data/a.png")
    Image.fromarray(photo(31, 90)).save(tmp_path / "a.jpg", quality=10)
    Image.fromarray(photo(30, 90)).save(tmp_path / "data/too_small.png")
    options = {"cwd": tmp_path, "env": {"TORCH_HOME": str(tmp_path / "home")}}
    expected = float(support.run(peer, "-c", REFERENCE, **options))
    (packages,) = support.ROOT.glob(".venv-peer-compressai/lib/*/site-packages")
    printed = json.loads(support.run(same_python, "-c", OURS, packages, **options))
    runs = {name: support.Result(*fields) for name, fields in printed.items()}

    assert "LPIPS over 1" in runs["cached"].ok().err and runs["other"].ok()
    cached, other = (tmp_path / f"{name}.json" for name in ("cached", "other"))
    found = json.loads(cached.read_text())["results"]["lpips"]
    assert found[0] == pytest.approx(expected, rel=1e-4) and (np.diff(found) < 0).all()
    cli("compare", cached, metric="lpips").ok()
    cli("compare", cached, other, metric="lpips").fails("different backbones")
    runs["vgg"].fails("not torchvision's AlexNet", "features.0.weight")
    runs["pickle"].fails("weights alone")
    runs["none"].fails("none.pth", "no such file")
    runs["offline"].fails("network is unreachable", "--lpips_backbone")
