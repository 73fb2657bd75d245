"""CompressAI's side of the benchmark and of the tests. It imports nothing of ours.

Each line of standard input is a JSON list [function, arguments...], answered by one line.
"""

import json
import sys
import time
import warnings
from typing import Any

import numpy as np
import torch
from PIL import Image

warnings.simplefilter("ignore")
from compressai import losses, models, optimizers  # noqa: E402

torch.set_flush_denormal(True)  # As XLA does. Denormals would slow PyTorch down.
state: dict[str, Any] = {}


def build(name: str, widths: dict[str, int]) -> int:
    torch.manual_seed(0)
    state.clear()
    state["net"] = net = getattr(models, name)(**widths)
    return sum(p.numel() for p in net.parameters())


def move(device: str) -> None:
    torch.backends.cudnn.benchmark = True  # XLA tunes its kernels too.
    state["device"] = device
    state["net"].to(device)


def step(crops: str, rate: float) -> float:
    """Seconds for one step as in CompressAI's examples/train.py, on a .npy of uint8 crops."""
    net = state["net"].train()
    if "optimizers" not in state:
        settings = {"net": {"type": "Adam", "lr": rate}, "aux": {"type": "Adam", "lr": 1e-3}}
        state["optimizers"] = optimizers.net_aux_optimizer(net, settings)
    main, auxiliary = (state["optimizers"][key] for key in ("net", "aux"))
    pixels, start = np.load(crops), time.perf_counter()
    x = (
        torch.from_numpy(pixels).to(state.get("device", "cpu")).permute(0, 3, 1, 2).contiguous()
        / 255
    )
    main.zero_grad()
    auxiliary.zero_grad()
    losses.RateDistortionLoss(0.01)(net(x), x)["loss"].backward()
    torch.nn.utils.clip_grad_norm_(net.parameters(), 1.0)
    main.step()
    net.aux_loss().backward()
    auxiliary.step()
    if x.is_cuda:
        torch.cuda.synchronize()
    return time.perf_counter() - start


def follow(batches: str, noises: str, lmbda: float, rate: float) -> list[float]:
    """The loss of each Adam step, on a .npy of uint8 batches and with the noise of a .npz.

    The noise is [steps, B, h, w, C] for each of y and z. All else is CompressAI's own.
    """
    net, noise, found = state["net"].train(), dict(np.load(noises)), []
    settings = {"net": {"type": "Adam", "lr": rate}, "aux": {"type": "Adam", "lr": 1e-3}}
    main = optimizers.net_aux_optimizer(net, settings)["net"]

    def noisy_y(y: torch.Tensor, mode: str, means: Any = None) -> torch.Tensor:
        return y + torch.from_numpy(noise["y"][len(found)]).permute(0, 3, 1, 2)

    def noisy_z(z: torch.Tensor, mode: str, means: Any = None) -> torch.Tensor:
        drawn = torch.from_numpy(noise["z"][len(found)])
        return z + drawn.permute(3, 0, 1, 2).reshape(z.shape)  # It comes as [C, 1, B h w].

    net.gaussian_conditional.quantize, net.entropy_bottleneck.quantize = noisy_y, noisy_z
    for pixels in np.load(batches):
        x = torch.from_numpy(pixels).permute(0, 3, 1, 2).contiguous() / 255
        main.zero_grad()
        loss = losses.RateDistortionLoss(lmbda)(net(x), x)["loss"]
        loss.backward()
        torch.nn.utils.clip_grad_norm_(net.parameters(), 1.0)
        main.step()
        found.append(loss.item())
    return found


def save(path: str, key: str = "state_dict") -> None:
    """Writes a checkpoint, and its weights alone as .npz for a reader without PyTorch."""
    state["net"].eval().update(force=True)
    weights = state["net"].state_dict()
    torch.save({"epoch": 1, key: weights}, path)
    np.savez(path + ".npz", **{name: value.numpy() for name, value in weights.items()})


def load(path: str) -> None:
    state["net"].eval().load_state_dict(torch.load(path, weights_only=True)["state_dict"])


def _decode(strings: Any, shape: Any) -> np.ndarray:
    x_hat = state["net"].decompress(strings, shape)["x_hat"]
    return (x_hat[0].clamp(0, 1) * 255).round().byte().permute(1, 2, 0).numpy()


@torch.no_grad()
def code(image: str, output: str = "") -> dict[str, float]:
    pixels = np.array(Image.open(image).convert("RGB"))
    start = time.perf_counter()
    x = torch.from_numpy(pixels).permute(2, 0, 1)[None].contiguous() / 255
    state["coded"] = coded = state["net"].compress(x)
    middle = time.perf_counter()
    decoded = _decode(coded["strings"], coded["shape"])
    end = time.perf_counter()
    if output:
        Image.fromarray(decoded).save(output)
    return {
        "encode": middle - start,
        "decode": end - middle,
        "bytes": sum(len(stream[0]) for stream in coded["strings"]),
        "psnr": 10 * np.log10(255**2 / np.mean((decoded - pixels.astype(float)) ** 2)),
    }


def last_code() -> list[Any]:
    coded = state["coded"]
    return [[stream[0].hex() for stream in coded["strings"]], list(coded["shape"])]


@torch.no_grad()
def decode(streams: list[str], shape: list[int]) -> None:
    _decode([[bytes.fromhex(stream)] for stream in streams], shape)


if __name__ == "__main__":
    for line in sys.stdin:
        function, *arguments = json.loads(line)
        print(json.dumps(globals()[function](*arguments)), flush=True)
