"""A second decoder of the latents, from docs/formats.md, in plain integers and with no lic_jax."""

import bisect
import itertools
import json
import zlib

import numpy as np
import safetensors.numpy

ONE = 4096
BERNOULLI, GAUSSIAN, PRIOR = 0, 192, 256


def rounded(value, shift):
    """value / 2^shift, half to even."""
    return (value + (1 << shift - 1) - 1 + (value >> shift & 1)) >> shift


class Stream:
    def __init__(self, data, rows):
        self.bytes, self.rows = itertools.chain(data, itertools.repeat(0)), rows
        self.offset, self.size = int.from_bytes(itertools.islice(self.bytes, 4)), 1 << 32

    def bin(self, cdf, precision):
        found = bisect.bisect_right(cdf, self.offset, key=lambda c: self.size * c >> precision) - 1
        a, b = (self.size * c >> precision for c in cdf[found : found + 2])
        self.offset, self.size = self.offset - a, b - a
        if self.size <= 1 << 16:
            self.offset = self.offset << 16 | int.from_bytes(itertools.islice(self.bytes, 2))
            self.size <<= 16
        return found

    def symbol(self, row):
        precision, *cdf = self.rows[row]
        if (found := self.bin(cdf, 16)) < len(cdf) - 2 or precision > 0:
            return found
        bits = iter(lambda: self.bin([0, 1, 2], 1), None)
        zeros = len(list(itertools.takewhile(lambda bit: not bit, bits)))
        gamma = int("1" + "".join(map(str, itertools.islice(bits, zeros))), 2)
        return -gamma if next(bits) else gamma + found - 1


def tensors_of(path):
    tensors = safetensors.numpy.load_file(path)
    for name in [name[7:] for name in tensors if name.startswith("scales/")]:
        tensors[f"params/{name}"] = tensors[f"params/{name}"] * tensors[f"scales/{name}"]
    return tensors


class Model:
    def __init__(self, path, setting):
        self.tensors, self.setting = tensors_of(path), setting
        with safetensors.safe_open(path, "numpy") as file:
            fields = json.loads(file.metadata()["lic_jax"])
        self.method, self.config = fields["method"], fields["config"]
        self.tables = {k[7:]: v for k, v in self.tensors.items() if k.startswith("tables/")}
        bank = self.tables["bank"]
        self.rows = [row.tolist() for row in np.split(bank, np.flatnonzero(bank == 0)[1:] - 1)]
        self.slope = 655 if self.method in ("mbt2018", "cheng2020") else 13107
        self.crc = 0

    def layer(self, name, x, kind):
        kernel = self.tensors[f"params/entropy/{name}/kernel"].astype(float)
        bias, size = self.tensors.get(f"params/entropy/{name}/bias", np.zeros(1)), len(kernel)
        if "masked" in kind:
            kernel.reshape(size * size, -1)[size * size // 2 :] = 0
        if "transposed" in kind:
            x, kernel = np.kron(x, [[[1], [0]], [[0], [0]]]), kernel[::-1, ::-1]
        shift = np.clip(15 - np.frexp(abs(kernel).max(axis=(0, 1, 2)))[1], -100, 24).astype(int)
        whole = np.minimum(np.rint(kernel * 2.0**shift), 32767).astype(int)
        padded = np.pad(x.clip(-(2**24), 2**24), [(size // 2,) * 2] * 2 + [(0, 0)])
        total = np.rint(bias.astype(float) * ONE * 2.0**shift).astype(int)
        for i, j in np.ndindex(size, size):
            total = total + padded[i : i + len(x), j : j + x.shape[1]] @ whole[i, j]
        v = rounded(total, shift).clip(-(2**24), 2**24)
        if "subpixel" in kind:
            v = (
                v.reshape(*x.shape[:2], 2, -1)
                .swapaxes(1, 2)
                .reshape(2 * len(x), 2 * x.shape[1], -1)
            )
        if "relu" in kind:
            return v.clip(0)
        if "leaky" in kind:
            return np.where(v < 0, rounded(v * self.slope, 16), v)
        if kind in ("gelu", "half_tanh"):
            curve, (i, part) = self.tables[kind], divmod(np.minimum(abs(v), 65535), 64)
            height = (curve[i] * (64 - part) + curve[i + 1] * part + 8192) >> 14
            return v.clip(0) - height if kind == "gelu" else np.sign(v) * height
        return v

    def network(self, name, kinds, *inputs):
        x = np.concatenate(inputs, axis=-1)
        for index, kind in enumerate(kinds):
            x = self.layer(f"{name}/layer_{index}", x, kind)
        return x

    def values(self, stream, rows):
        found = [stream.symbol(row) + self.tables["offsets"][row] for row in rows.flat]
        self.crc = zlib.crc32(np.array(found, "<i4").tobytes(), self.crc)
        return np.reshape(found, rows.shape).astype(int) * ONE

    def factorized(self, stream, height, width):
        rows = np.arange(PRIOR, len(self.rows))
        if "lmbda_range" in self.config:
            rows = rows.reshape(16, -1)[(self.setting - 1) // 128]
        rows = rows[:, None, None] + np.zeros((height, width), int)
        medians = self.tensors.get("params/entropy/prior/medians", np.zeros(1)).astype(float)
        return np.moveaxis(self.values(stream, rows), 0, -1) + np.rint(medians * ONE).astype(int)

    def gaussian(self, stream, mean, scale):
        rows = GAUSSIAN + np.searchsorted(self.tables["scale_bounds"], scale, "right")
        return mean + self.values(stream, rows)

    def curve(self, name, x):
        i, part = divmod(min(x, 2**20 - 1), 1024)
        return int(self.tables[name][i] * (1024 - part) + self.tables[name][i + 1] * part) >> 10

    def mixture(self, stream, raw):
        """A generator that reads one answer each time, and then yields None or the value."""
        logits, means, scales = raw.reshape(3, 3).T.tolist()
        weights = [self.curve("exp", 16 * (max(logits) - logit)) for logit in logits]
        centre = (means[logits.index(max(logits))] + 2048) >> 12

        def below(t):
            mass = sum(weights) * min(max(t - centre, -4096), 4096) * 1024
            for weight, mean, scale in zip(weights, means, scales, strict=True):
                d = t * ONE - 2048 - mean
                tail = self.curve("normal_tail", (abs(d) << 16) // max(abs(scale), 451))
                mass += weight * (tail if d < 0 else 2**40 - tail)
            return mass

        low, high = -(2**24), 2**24
        at_low, at_high = -sum(weights) * 2**22, sum(weights) * (2**40 + 2**22)
        while True:
            t = centre
            if low >= centre:
                t = min(low + max(low - centre, 1), (low + high) >> 1)
            elif high <= centre:
                t = max(high - max(centre - high, 1), (low + high) >> 1)
            no, yes = max(below(t) - at_low, 0) + 1, max(at_high - below(t), 0) + 1
            rare, total = (v >> 18 * (yes + no >= 2**44) for v in (min(yes, no), yes + no))
            shift = max((doubled := (rare << 17) // total).bit_length() - 6, 0)
            row = min(max(16 * shift + ((doubled >> shift) + 1) // 2 - 1, 0), 191)
            if stream.symbol(BERNOULLI + row) == (yes >= no):
                low, at_low = t, below(t)
            else:
                high, at_high = t, below(t)
            yield low if high - low == 1 else None

    def mixtures(self, stream, raw, coded):
        out, raw = np.zeros((len(raw), len(coded)), int), raw.reshape(len(raw), 9, -1)
        places = [(p, c) for p, c in np.ndindex(out.shape) if coded[c]]
        searches = {(p, c): self.mixture(stream, raw[p, :, c]) for p, c in places}
        while searches:
            for place, search in list(searches.items()):
                if (value := next(search)) is not None:
                    out[place] = value * ONE
                    del searches[place]
        return out

    def decode(self, payloads, height, width):
        method, config = self.method, self.config
        flags = payloads.pop(0) if config.get("skip_zero_channels") else bytes(999)
        streams = [Stream(data, self.rows) for data in payloads]
        if method == "adaptive":
            return self.factorized(streams[0], -(-height // 8), -(-width // 8))
        if config.get("factorized"):
            return self.factorized(streams[0], -(-height // 64) * 4, -(-width // 64) * 4)
        z = self.factorized(streams[0], -(-height // 64), -(-width // 64))
        if method in ("hyperprior", "elic"):
            hyper = self.network("hyper_synthesis", ["transposed relu"] * 2 + [""], z)
            if method == "elic":
                return self.space_channel(streams[1], hyper)
            return self.gaussian(streams[1], 0, hyper)
        up = "subpixel leaky" if method == "cheng2020" else "transposed leaky"
        if method == "compact":
            return self.checkered(
                streams[1], self.network("hyper_synthesis", [up, "transposed"], z)
            )
        kinds = [up, up, ""] if method == "mbt2018" else ["leaky", up, "leaky", up, ""]
        hyper = self.network("hyper_synthesis", kinds, z)
        if method == "dual_branch":
            return self.slices(streams[1:], *np.split(hyper, 2, axis=-1))
        channels = self.tensors["params/entropy/context/layer_0/kernel"].shape[2]
        y, fronts = np.zeros((*hyper.shape[:2], channels), int), np.indices(hyper.shape[:2])
        fronts, head = 3 * fronts[0] + fronts[1], ["leaky", "leaky", ""]
        for front in (fronts == t for t in np.unique(fronts)):
            context = self.network("context", ["masked"], y)
            if method in ("asymmetric", "backproj"):
                coded = 1 - np.unpackbits(np.frombuffer(flags, np.uint8))[:channels]
                raw = self.network("head", head, context, hyper)[front]
                y[front] = self.mixtures(streams[1], raw, coded)
            else:
                scale, mean = np.split(self.network("head", head, hyper, context)[front], 2, -1)
                y[front] = self.gaussian(streams[1], mean, scale)
        return y

    def checkered(self, stream, state):
        def compand(x):
            size = ((abs(x) + ONE) / ONE).astype(np.float32).view(np.int32).astype(int)
            magnitude = (size >> 11) - 127 * ONE
            return np.sign(x) * magnitude, magnitude

        rows, columns = np.indices(state.shape[:2])
        cell, done = 2 * (rows % 2) + columns % 2, []
        orders = {1: [[0, 1, 2, 3]], 2: [[0, 3], [1, 2]], 4: [[0], [3], [1], [2]]}
        for g, passes in enumerate(self.config["passes"]):
            if g:
                state = state + self.network(
                    f"update_{g}", ["leaky", ""], state, *compand(done[-1])
                )
            known = np.zeros((*cell.shape, self.config["groups"][g]), int)
            for p, here in enumerate(np.isin(cell, cells) for cells in orders[passes]):
                near = [self.network(f"near_{g}_{p}", ["leaky"], *compand(known))] if p else []
                mean, log = np.split(
                    self.network(f"head_{g}_{p}", ["leaky", ""], state, *near), 2, -1
                )
                if p and not g:
                    mean = mean + self.network(f"linear_{p}", [""], known)
                known[here] = self.gaussian(stream, mean[here], log[here] + 4 * ONE)
            done.append(known)
        return np.concatenate(done, axis=-1)

    def space_channel(self, stream, hyper):
        odd, done = np.indices(hyper.shape[:2]).sum(axis=0) % 2 == 1, []
        body = ["relu"] * len(self.config["context_channels"])
        for k, channels in enumerate(self.config["groups"]):
            seen = [self.network(f"channel_{k}", [*body, ""], *done)] if k else []
            known = np.zeros((*odd.shape, channels), int)
            for here in ~odd, odd:
                near = self.network(f"spatial_{k}", [""], known) * (here is odd)
                out = self.network(f"head_{k}", ["relu", "relu", ""], near, *seen, hyper)
                scale, mean = np.split(out[here], 2, -1)
                known[here] = self.gaussian(stream, mean, scale)
            done.append(known)
        return np.concatenate(done, axis=-1)

    def slices(self, streams, for_means, for_scales):
        body, done = ["gelu"] * len(self.config["slice_channels"]), []
        for (latent, stream), i in itertools.product(
            enumerate(streams, 1), range(self.config["slices"])
        ):
            mean = self.network(f"mean_{latent}_{i}", [*body, ""], for_means, *done)
            scale = self.network(f"scale_{latent}_{i}", [*body, ""], for_scales, *done)
            q = self.gaussian(stream, mean, scale)
            inputs = for_means, *done, q
            done.append(q + self.network(f"residual_{latent}_{i}", [*body, "half_tanh"], *inputs))
        return np.concatenate(done, axis=-1)


def parts_of(data):
    """Height, width, setting and streams, of a file with no alpha and no profile."""
    assert data[:3] == b"LIC" and zlib.crc32(data[:-4]) == int.from_bytes(data[-4:])
    rest = iter(data[14:])

    def varint():
        byte = next(rest)
        return byte if byte < 128 else byte - 128 + 128 * varint()

    width, height, setting, *lengths = (varint() for _ in range(3 + (data[13] >> 5)))
    assert data[3] == 1 or varint() == 0  # The length of the tags.
    return height, width, setting, [bytes(itertools.islice(rest, n)) for n in lengths]


def latents(model_path, data):
    """[h, w, C] in units of 2^-12."""
    height, width, setting, payloads = parts_of(data)
    model = Model(model_path, setting)
    y = model.decode(payloads, height, width)
    assert zlib.crc32((y / ONE).astype("<f4").tobytes(), model.crc) == int.from_bytes(data[9:13])
    return y
