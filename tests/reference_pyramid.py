"""A second decoder of `pyramid`, from docs/pyramid_format.md, with no lic_jax."""

import itertools
import json
import zlib

import numpy as np
import safetensors

from reference_decoder import Stream, parts_of, tensors_of

F = np.float32
GROUPS = [0], [1], [2], [3, 4, 5], [6, 7, 8]
NEAR = [(-2, j) for j in (-1, 0, 1)] + [(-1, j) for j in range(-2, 3)] + [(0, -2), (0, -1)]
BEFORE = (0, -1), (-1, 0), (-1, -1), (-1, 1)


def sat(x):
    return x.clip(-32768, 32767)


def half(size):
    return tuple(-(-side // 2) for side in size)


def layer(kernel, bias):
    """For [h, w, C], or for one position's vector."""
    n = int(np.clip(15 - np.frexp(abs(kernel).max())[1], 1, 12))
    weights = np.rint(kernel.astype(float) * 2**n).clip(-32767, 32767).astype(int)
    start = np.rint(bias.astype(float) * 2 ** (n + 8)).clip(-(2**30), 2**30).astype(int)

    def run(x):
        if x.ndim == 1:
            total = x @ weights[0, 0]
        else:
            padded, (h, w, _) = np.pad(x, [(len(kernel) // 2,) * 2] * 2 + [(0, 0)]), x.shape
            taps = np.ndindex(kernel.shape[:2])
            total = sum(padded[i : i + h, j : j + w] @ weights[i, j] for i, j in taps)
        return (total + start + (1 << n - 1)).astype(np.int32).astype(int) >> n

    return run


def spread(x, size):
    x = x.reshape(*x.shape[:2], 2, -1).swapaxes(1, 2).reshape(2 * len(x), 2 * x.shape[1], -1)
    return x[: size[0], : size[1]]


def gather(x, side, cells):
    x = np.pad(
        x, [(0, side * n - has) for n, has in zip(cells, x.shape[:2], strict=True)] + [(0, 0)]
    )
    return x.reshape(cells[0], side, cells[1], -1).swapaxes(1, 2).reshape(*cells, -1)


def shifted(x, offset, axis):
    return x.take(np.arange(x.shape[axis]) + offset, axis, mode="clip")


def sharp(x):
    rows = sum(shifted(x, offset, 0) for offset in range(-2, 3))
    return x - sum(shifted(rows, offset, 1) for offset in range(-2, 3)) * F(1 / 25)


def join(low, high, axis, length):
    low, high = low * F(1 / 1.149604399), high * F(1.149604399)
    for p, u in (0.882911076, 0.443506852), (-1.586134342, -0.052980119):
        low = low - (shifted(high, -1, axis) + high) * F(u)
        high = high - (low + shifted(low, 1, axis)) * F(p)
    order = np.arange(length) // 2 + np.arange(length) % 2 * low.shape[axis]
    return np.concatenate([low, high], axis).take(order, axis)


def merge(low, bands, size):
    pairs = (low, bands[..., 0::3]), (bands[..., 1::3], bands[..., 2::3])
    return join(*(join(*pair, 1, size[1]) for pair in pairs), 0, size[0])


class Model:
    def __init__(self, path, payloads):
        self.tensors = tensors_of(path)
        with safetensors.safe_open(path, "numpy") as file:
            config = json.loads(file.metadata()["lic_jax"])["config"]
        self.states, self.spacing = config.get("states", 8), config.get("spacing", [1, 1, 1])
        self.skips = config.get("skips", False)
        self.log = self.tensors["tables/log"].astype(int)
        self.exp, self.tail = (self.tensors[f"tables/{name}"].tolist() for name in ("exp", "tail"))
        self.streams = [Stream(data, None) for data in payloads]

    def point(self, stream, odd, mean, width, inverse):
        def beyond(t, mean):
            d = (max(1024 * (2 * t - odd - 1), 512) + width - mean) * inverse >> 11
            i, f = divmod(min(abs(d), 786432), 1024)
            m = (self.tail[i] * (1024 - f) + self.tail[i + 1] * f) >> 10
            return m if d >= 0 else 2**30 - m

        def share(no, yes):
            return ((max(no, 0) + 1) << 16) // (max(no, 0) + max(yes, 0) + 2)

        def ask(s):
            return stream.bin([0, min(max(s, 1), 65535), 65536], 16)

        above, below = beyond(1, mean), beyond(1, -mean)
        if not ask((2**30 - above - below) >> 14):
            return 0, 0
        sign = -1 if ask(share(above, below)) else 1
        low, high, at_low, at_high = 1, 16384, beyond(1, sign * mean), 0
        while high - low > 1:
            t = min(2 * low, (low + high) >> 1)
            mass = beyond(t, sign * mean)
            if ask(share(at_low - mass, mass - at_high)):
                low, at_low = t, mass
            else:
                high, at_high = t, mass
        return sign * (2 * low - odd), low % 2

    def low_band(self, size):
        points = np.zeros((*size, 3), int)
        for plane in np.moveaxis(points, -1, 0):
            s = 1024
            for y, x in np.ndindex(size):
                p = int(plane[y, x - 1] if x else plane[y - 1, 0] if y else 0)
                plane[y, x] = found = self.point(self.streams[0], 0, 1024 * p, 0, 2**20 // s)[0]
                s = (s + 12 * abs(found - p) + 8) >> 1
        return points

    def numbers(self, shape, s):
        found = np.zeros(shape, int)
        for y, x in np.ndindex(shape):
            a = int(found[y, x - 1] if x else found[y - 1, 0] if y else 0)
            b = int(found[y - 1, x]) if y else a
            inverse = 2**24 // (s + 48 * abs(a - b) + 32)
            found[y, x] = k = self.point(self.streams[2], 0, 1024 * (a + b), 0, inverse)[0] // 2
            s += (112 * abs(2 * k - a - b) - s) >> 3
        return found

    def read_steps(self, size):
        count, self.map_level = self.numbers((1, 2), 1024)[0]
        self.rows = self.numbers((count, 5), 8192)
        self.map = self.numbers(tuple(-(-side >> self.map_level + 1) for side in size), 256)
        return [self.rows[..., None], self.map[..., None]]

    def steps_at(self, index, size):
        """[h, w, 12]"""
        m = 16 * self.map
        for _ in range(index - self.map_level):
            m = m + shifted(m, 1, 0)
            m = (m + shifted(m, 1, 1) + 2)[::2, ::2] >> 2
        for _ in range(self.map_level - index):
            finer = np.zeros((2 * len(m), 2 * m.shape[1]), int)
            for i, j in np.ndindex(2, 2):
                down, across = shifted(m, 2 * i - 1, 0), shifted(m, 2 * j - 1, 1)
                finer[i::2, j::2] = 9 * m + 3 * (down + across) + shifted(down, 2 * j - 1, 1) + 8
            m = finer >> 4
        own, coarser = (self.rows[min(i, len(self.rows) - 1)] for i in (index, index + 1))
        bands = [own[band // 3] + own[3] * (band % 3 == 2) for band in range(9)]
        local = (m[: size[0], : size[1], None] * own[4] + 8) >> 4
        planes, places = (
            F(2 ** (np.clip(e, -256, 256) / 64)) for e in ([*coarser[:3], *bands], local)
        )
        return planes * places

    def logs(self, x):
        if x.dtype == int:
            mag = self.log[4096 + np.minimum(abs(x), 4095)]
        else:
            c = np.minimum(np.rint(256 * abs(x)), 256 * 4095).astype(int)
            mag = self.log[np.where(c < 4096, c, 4096 + ((c + 128) >> 8))]
        return np.where(x < 0, -mag, mag), mag

    def weights(self, name):
        return [
            self.tensors[f"{self.prefix}{name}/{part}"].astype(F) for part in ("kernel", "bias")
        ]

    def apply(self, name, *inputs):
        return layer(*self.weights(name))(np.concatenate(inputs, -1))

    def steps(self, name, x):
        for i in itertools.count():
            if f"{self.prefix}{name}{i}/inner/bias" not in self.tensors:
                return x
            inner = sat(self.apply(f"{name}{i}/inner", x).clip(0))
            x = sat(x + self.apply(f"{name}{i}/outer", inner))

    def skipped(self, strip, earlier):
        """The groups that a strip leaves out. `earlier` has those of each strip before it."""
        found = set()
        for g in 3, 4:
            share = 32768 if strip < 2 else 61440 if g in earlier[strip - 2] else 4096
            if not self.streams[strip % 2].bin([0, share, 65536], 16):
                found.add(g)
        return found

    def points(self, prior):
        (height, width, _), (kernel, bias) = prior.shape, self.weights("context/near")
        near, far = layer(kernel[:, :, :200], bias), layer(kernel[:, :, 200:], 0 * bias)
        middle = layer(*self.weights("context/middle"))
        heads, outs = (
            [layer(*self.weights(f"context/{n}{g}")) for g in range(5)] for n in ("head", "out")
        )
        # An index below 0 wraps around to the zeros at the end.
        points, features = (np.zeros((height + 2, width + 4, n), int) for n in (9, 20))
        sums, states = np.zeros((width, 11), int), {}
        products, pair_sums = np.zeros((height + 1, width + 2, 16), int), np.zeros((width, 16), int)
        skipped, may_skip = [], self.skips and width >= 64
        from_odd, from_parity = {8: (5, 2), 128: (78, 43)}[self.states]

        def front_of(place):
            return place[0] // 24, place[1] + 3 * place[0]

        order = sorted(np.ndindex(height, width), key=front_of)
        for (strip, _), front in itertools.groupby(order, front_of):
            if strip == len(skipped):
                skipped.append(self.skipped(strip, skipped) if may_skip else set())
            found = {}
            for y, x in front:
                sums[x] += sum(features[y - 1, x + j, 9:] for j in range(-2, 3)) - (sums[x] >> 3)
                pair_sums[x] += products[y - 1, range(x - 2, x + 3)].sum(0) - (pair_sums[x] >> 2)
                v = pair_sums[x].astype(F)
                slow = [*(1638 * sums[x] + 32768) >> 16, *np.rint(1024 * v / (abs(v) + F(5120)))]
                first = sat(far(np.array(slow[: kernel.shape[2] - 200], int)) + prior[y, x])
                first = sat(near(np.concatenate([features[y + i, x + j] for i, j in NEAR])) + first)
                h = first[:-9].clip(0)
                found[y, x] = sat(h + middle(h).clip(0)), first[-9:].tolist()
            for (g, bands), (y, x) in itertools.product(enumerate(GROUPS), found):
                if g in skipped[strip]:
                    continue
                hidden, linear = found[y, x]
                head = heads[g](np.concatenate([hidden, *self.logs(points[y, x, : bands[0]])]))
                numbers = sat(outs[g](sat(head.clip(0)))).reshape(8, -1).T.tolist()
                for band, (offset, s, *widths, gate, a, b, c) in zip(bands, numbers, strict=True):
                    path = (y, band) if self.states == 8 else (y // 8, band // 3)
                    s, state = min(max(s, -768), 1792), states.get(path, 0)
                    relative = offset + ((128 + gate) * linear[band] >> 10)
                    mean = relative * (32768 + self.exp[1792 + s]) >> 14
                    mean += a * points[y, x - 1, band] + b * points[y - 1, x, band]
                    mean += c * points[y, x, band % 3] * (band > 2)
                    w = widths[odd := state & 1]
                    cell = 512 + int(np.sign(w)) * (1024 * abs(w) // (256 + abs(w)))
                    points[y, x, band], parity = self.point(
                        self.streams[strip % 2], odd, int(mean), cell, self.exp[1792 - s]
                    )
                    states[path] = state >> 1 ^ from_odd * odd ^ from_parity * parity
            for y, x in found:
                sig, mag = self.logs(points[y, x])
                features[y, x] = [*sig, *mag, *((sig[3:].reshape(2, 3) @ sig[:3] + 512) >> 10)]
                others = [*(features[y + i, x + j, :3] for i, j in BEFORE), sig[[2, 0, 1]]]
                pairs = [*(sig[:3] * others).ravel(), sig[0] * features[y - 1, x, 1]]
                products[y, x] = (np.array(pairs) + 256) >> 9
        return points[:height, :width], features[:height, :width]

    def level(self, index, real, low, trunk, features, size):
        self.prefix, positions = f"params/levels_{min(index, 2)}/", half(size)
        cells = half(positions)
        trunk = sat(spread(sat(self.apply("up", trunk)), cells) + self.apply("parent", features))
        trunk = self.steps("before", trunk)
        prior = spread(sat(self.apply("tell", trunk)), positions)
        points, features = self.points(
            sat(prior + self.apply("context/low", *self.logs(sharp(low))))
        )
        values = points.astype(F) * F(self.spacing[min(index, 2)])
        x = sharp(merge(low, values, size))
        x = self.logs(x)[0] if index else np.rint(256 * (x / (abs(x) / F(8) + F(1)))).astype(int)
        trunk = sat(trunk + self.apply("news", gather(features, 2, cells), gather(x, 4, cells)))
        trunk = self.steps("after", trunk)
        change = spread(sat(self.apply("correction", trunk)), positions).astype(F) / F(2048)
        low = merge(low + change[..., :3], values + change[..., 3:], size)
        if len(self.streams) == 2:
            return points, (low, low, trunk, features)
        steps = self.steps_at(index, positions)
        bands = (values + change[..., 3:]) * steps[..., 3:]
        real = merge(change[..., :3] * steps[..., :3] + real, bands, size)
        return points, (real, low, trunk, features)


def pixels(model_path, data):
    """uint8 [H, W, 3], for a file with no alpha and no profile."""
    height, width, setting, payloads = parts_of(data)
    model, sizes = Model(model_path, payloads), [(height + height % 2, width + width % 2)]
    while len(sizes) <= 3 or (max(sizes[-1]) > 4 and len(sizes) <= 8):
        sizes.append(half(sizes[-1]))
    bands = model.read_steps(sizes[0]) if len(payloads) == 3 else []
    bands, cells = [*bands, model.low_band(sizes[-1])], half(sizes[-1])
    trunk = np.zeros((*half(cells), len(model.tensors["params/levels_2/parent/bias"])), int)
    handed = bands[-1].astype(F), bands[-1].astype(F), trunk, np.zeros((*cells, 20), int)
    for index in reversed(range(len(sizes) - 1)):
        points, handed = model.level(index, *handed, sizes[index])
        bands.append(points)
    planes = b"".join(np.moveaxis(band, -1, 0).astype("<i2").tobytes() for band in bands)
    assert zlib.crc32(planes) == int.from_bytes(data[9:13])
    colours = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
    weights = (colours * 255 / (7.7 * 0.25 * 32 ** ((setting - 1) / 2047))).astype(F)
    total = sum(handed[0][..., plane, None] * weights[plane] for plane in range(3)) + F(128)
    return total.clip(0, 255).astype(np.uint8)[:height, :width]
