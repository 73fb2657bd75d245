"""Pictures that other programs write with random options, read as each format's own tools do.

LIC_JAX_FUZZ=50 tries 50 times as many.
"""

import contextlib
import io
import os
import shutil
import subprocess

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from image_files import chunk, read, saved, subsampled_tiff, tiff, upright, with_chunks
from lic_jax import LicError
from support import photo


class Draw:
    """One case's random choices, its files, and the tools that it runs."""

    def __init__(self, seed, folder):
        self.random, self.folder, self.log = np.random.default_rng(seed), folder, [f"seed {seed}"]

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def samples(self, channels, bits=8, shape=None):
        """Saturated colours, and alpha that no turn or mirror leaves as it is."""
        height, width = shape or self.random.integers(17, 70, 2)
        colours = (photo(height, width, self.random.integers(99)) - 128.0) / 100 + 0.5
        alpha = np.add.outer(np.linspace(0.3, 0.5, height), np.linspace(0, 0.5, width))
        planes = [colours[..., : 3 if channels > 2 else 1], *[alpha] * (channels in (2, 4))]
        values = np.rint(np.dstack(planes).clip(0, 1) * (2**bits - 1))
        return values.astype("u1" if bits <= 8 else "u2")

    def run(self, line, **files):
        """Writes `files` (`a_png` as a.png) and returns the command's output."""
        words = line.split()
        if not shutil.which(words[0]):
            pytest.skip(f"{words[0]} is not installed: .ci/run installs it")
        for name, data in files.items():
            (self.folder / name.replace("_", ".")).write_bytes(data)
        self.log.append(line)
        done = subprocess.run(words, cwd=self.folder, capture_output=True)
        assert not done.returncode, (self.log, done.stderr, done.stdout)
        return done.stdout

    def __getitem__(self, name):
        return (self.folder / name).read_bytes()

    def check(self, data, expected, levels=0.0):
        """Within so many levels of 255. Grey equals RGB that is grey."""
        picture = read(data)
        got, wanted = (as_rgba(x) for x in (picture.samples, expected))
        assert got.shape == wanted.shape, self.log
        assert abs(got - wanted).max() <= levels + 0.005, self.log
        return picture

    def check_cut(self, data, end=None):
        """A file that is cut short is refused, unless it still holds the whole picture."""
        whole = read(data).samples
        with contextlib.suppress(LicError):
            cut = read(data[: int(self.random.uniform(0.5, 0.9) * (end or len(data)))])
            assert np.array_equal(cut.samples, whole), self.log


def as_rgba(samples):
    values = np.atleast_3d(samples)
    if values.dtype.kind == "u":
        values = values * (255 / np.iinfo(values.dtype).max)
    alpha = values[..., -1:] if values.shape[2] in (2, 4) else 0 * values[..., :1] + 255
    return np.dstack([values[..., [0, 1, 2] if values.shape[2] > 2 else [0, 0, 0]], alpha])


def seeded(count):
    """Runs a test on `count` seeds."""

    def wrap(check):
        def test(tmp_path):
            for seed in range(count * int(os.environ.get("LIC_JAX_FUZZ", 1))):
                check(Draw(seed, tmp_path))

        return test

    return wrap


def png(samples):
    return bytes(imagecodecs.png_encode(samples.squeeze()))


def pnm(samples, largest=255):
    height, width, channels = samples.shape
    header = f"P{6 if channels == 3 else 5} {width} {height} {largest}\n"
    return header.encode() + samples.astype(samples.dtype.newbyteorder(">")).tobytes()


def opened(data):
    return np.asarray(Image.open(io.BytesIO(data)).convert("RGBA"))


def by_tiff2rgba(draw, data):
    draw.run("tiff2rgba -c none x.tif rgba.tif", x_tif=data)
    return tifffile.imread(io.BytesIO(draw["rgba.tif"]))


def check_damage(draw, data):
    """A tile or strip that is missing, or is no stream of its compression, is never filled in."""
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        page = file.pages[0]
    start, length = page.dataoffsets[-1], page.databytecounts[-1]
    draw.check_cut(data, start + length)
    if page.compression.name in ("ADOBE_DEFLATE", "ZSTD", "LZMA", "JPEG", "WEBP"):
        with pytest.raises(LicError, match="damaged"):
            read(data[:start] + bytes(length) + data[start + length :])


@seeded(40)
def test_tiff_from_tifffile(draw):
    channels, bits = draw.pick(1, 2, 3, 4), draw.pick(8, 16)
    samples, orientation = draw.samples(channels, bits), draw.pick(*range(1, 9))
    planar = channels > 1 and draw.pick(False, True)
    compression = draw.pick(None, "lzw", "zlib", "zstd", "lzma", "packbits", "png", "lerc")
    options = {
        "photometric": "rgb" if channels > 2 else "minisblack",
        "planarconfig": None if channels == 1 else "separate" if planar else "contig",
        "extrasamples": [2] * (channels in (2, 4)),
        "compression": compression,
        "predictor": compression in ("lzw", "zlib", "zstd") and draw.pick(False, True),
        "byteorder": "<" if compression in ("png", "lerc") else draw.pick("<", ">"),
        "bigtiff": draw.pick(False, True),
        **draw.pick({"rowsperstrip": 7}, {"tile": (16, 32)}, {"tile": (48, 16)}),
    }
    draw.log.append(options)
    stored = (np.moveaxis(samples, -1, 0) if planar else samples).squeeze()
    data = tiff(stored, extratags=[(274, "H", 1, orientation)], **options)
    draw.check(data, upright(samples, orientation))
    check_damage(draw, data)


@seeded(30)
def test_tiff_from_tiffcp(draw):
    kind = draw.pick("rgb", "rgb", "minisblack", "miniswhite", "palette", "bilevel")
    samples, options = draw.samples(3 if kind == "rgb" else 1).squeeze(), {"photometric": kind}
    compressions = ["none", "lzw", "zip", "zstd", "lzma", "packbits"]
    if kind == "bilevel":
        samples, options = samples > 128, {"photometric": draw.pick("minisblack", "miniswhite")}
        compressions += ["g3", "g3:2d", "g4"] * 2
    elif kind == "palette":
        options["colormap"] = draw.random.integers(256, size=(3, 256), dtype="u2") * 257
    elif kind != "miniswhite":
        compressions += ["jpeg"] * 4 + ["jpeg:r", "webp"] * (kind == "rgb")
    layout = draw.pick("-s -r 16", "-t -w 16 -l 32", "-t -w 48 -l 16")
    compression = draw.pick(*compressions)
    # tiff2rgba 4.5 cannot read plain tiles whose bits are reversed.
    order = draw.pick("-L", "-B", "-8", "-L" if compression == "none" else "-f lsb2msb")
    line = f"tiffcp -c {compression} {layout} {order} a.tif b.tif"
    draw.run(line, a_tif=tiff(samples, **options))
    expected, orientation = by_tiff2rgba(draw, draw["b.tif"]), draw.pick(*range(1, 9))
    draw.run(f"tiffset -s 274 {orientation} b.tif")
    draw.check(draw["b.tif"], upright(expected, orientation), levels=1)
    check_damage(draw, draw["b.tif"])


@seeded(16)
def test_tiff_in_ycbcr(draw):
    samples = draw.samples(3, shape=(32, 48))
    subsampling = draw.pick((1, 1), (2, 1), (2, 2), (4, 2))
    reference = draw.pick((0, 255, 128, 255, 128, 255), (16, 235, 128, 240, 128, 240))
    options = {"compression": draw.pick(None, "lzw", "zlib"), "tile": draw.pick(None, (16, 16))}
    draw.log.append((subsampling, reference, options))
    data = subsampled_tiff(samples, subsampling, reference, **options)
    expected = by_tiff2rgba(draw, data)
    assert abs(expected[..., :3] - samples.astype(int)).mean() > 9  # They are not taken as RGB.
    draw.check(data, expected)
    check_damage(draw, data)


@seeded(24)
def test_avif(draw):
    grid = draw.pick("", "", "", "--grid 2x1")
    samples = draw.samples(draw.pick(3, 4), shape=(64, 128) if grid else (40, 56))
    matrix, colours = draw.pick(1, 1, 4, 5, 6, 7, 9, 9, 12), draw.pick("444", "444", "420", "400")
    options = (
        f"-s 10 -j 1 -d {draw.pick(8, 8, 10, 12)} -y {colours} {grid} "
        f"-r {draw.pick('limited', 'limited', 'full')} --cicp {draw.pick(1, 2, 9)}/13/{matrix}"
    )
    draw.run(f"avifenc {options} a.png plain.avif", a_png=png(samples))
    # Only new releases of avifdec turn and crop. At 16 bits it converts colours exactly.
    draw.run("avifdec -d 16 plain.avif b.png")
    expected = np.atleast_3d(imagecodecs.png_decode(draw["b.png"]))
    if draw.pick(False, True):
        options, expected = f"{options} --crop 6,4,30,20", expected[4:24, 6:36]
    if turns := draw.pick(0, 1, 2, 3):
        options, expected = f"{options} --irot {turns}", np.rot90(expected, turns)
    if (axis := draw.pick(None, 0, 1)) is not None:
        options, expected = f"{options} --imir {axis}", np.flip(expected, axis)
    draw.run(f"avifenc {options} a.png a.avif")
    picture = draw.check(draw["a.avif"], expected, levels=4)
    assert (picture.channels < 3) == (colours == "400") and not picture.lost
    draw.check_cut(draw["a.avif"])
    # With no box for its colours, it is the same picture or is refused.
    bare = draw["a.avif"].replace(b"colrnclx", b"colrnone")
    if "-d 8" in options and "limited" in options and colours != "400" and matrix in (1, 9, 12):
        with pytest.raises(LicError, match="no nclx box"):
            read(bare)
    else:
        draw.check(bare, expected, levels=4)


@seeded(6)
def test_heic(draw):
    bits = draw.pick(8, 16)
    samples = draw.samples(draw.pick(1, 3, 4), bits, shape=(64, 80))
    options = (
        f"-q 100 -p chroma=444 -p preset=ultrafast -b 10 {draw.pick('', '-t 32')} "
        f"--matrix_coefficients={draw.pick(1, 6, 9)} --full_range_flag={draw.pick(0, 1)}"
    )
    draw.run(f"heif-enc {options} -o a.heic a.png", a_png=png(samples))
    draw.run("heif-convert a.heic b.png")
    assert not draw.check(draw["a.heic"], imagecodecs.png_decode(draw["b.png"]), levels=3).lost
    draw.check_cut(draw["a.heic"])


@seeded(16)
def test_jpeg_xl(draw):
    bits, distance = draw.pick(8, 16), draw.pick(0, 1)
    samples = draw.samples(draw.pick(1, 2, 3, 4), bits)
    options = f"-d {distance} -e 3 --container={draw.pick(0, 1)} -m {draw.pick(not distance, 1):d}"
    draw.run(f"cjxl a.png a.jxl {options}", a_png=png(samples))
    draw.run("djxl a.jxl b.npy")
    floats = np.load(io.BytesIO(draw["b.npy"]))[0].clip(0, 1)
    expected = 255 * floats
    picture = draw.check(draw["a.jxl"], expected, levels=2 * distance)
    assert picture.samples.dtype == samples.dtype and not picture.metadata.names
    draw.check_cut(draw["a.jxl"])


@seeded(10)
def test_lossy_jpeg_xl_with_a_profile(draw):
    """Shadows do not band, and colours outside sRGB are not cut off."""
    primaries = draw.pick((0.64, 0.33, 0.3, 0.6, 0.15, 0.06), (0.64, 0.33, 0.21, 0.71, 0.15, 0.06))
    # No curve of JPEG XL's own is like this table, so the file has to embed the profile.
    curve = (np.linspace(0, 1, 99) ** 2.4 * 0.9 + np.linspace(0, 0.1, 99)).astype("f4")
    icc = imagecodecs.cms_profile(
        "rgb", whitepoint=(0.3127, 0.329), primaries=primaries, transferfunction=curve
    )
    samples = draw.samples(draw.pick(3, 4))
    samples[..., :3] //= draw.pick(1, 1, 16)
    draw.run("cjxl a.png a.jxl -d 0.1 -e 3", a_png=saved(samples, icc_profile=icc))
    picture = read(draw["a.jxl"])
    own = picture.metadata.icc or imagecodecs.cms_profile("srgb")
    back = imagecodecs.cms_transform(
        picture.pixels[..., :3].copy(), own, icc, colorspace="rgb", outcolorspace="rgb", intent=1
    )
    assert np.median(abs(back - samples[..., :3].astype(int))) <= 1, draw.log
    # In linear light, since a curve magnifies the errors of a channel that is near zero.
    light = np.interp(np.arange(256), np.linspace(0, 255, 99), curve)
    got, wanted = light[back], light[samples[..., :3]]
    assert abs(got - wanted).mean() < 0.013 * wanted.mean() ** 0.5, draw.log


@seeded(30)
def test_jpeg(draw):
    options = [
        draw.pick("", "-grayscale", "-rgb"),
        draw.pick("", "-progressive", "-arithmetic", "-optimize", "-arithmetic -progressive"),
        draw.pick("", "-restart 1", "-restart 3B"),
        "-sample " + draw.pick("1x1", "2x1", "2x2", "1x2", "4x1", "4x2", "3x1", "2x2,2x1,1x2"),
    ]
    data = draw.run(f"cjpeg {' '.join(options)} a.ppm", a_ppm=pnm(draw.samples(3)))
    rare = options[0] != "-grayscale" and options[3].split()[1] in ("4x2", "3x1", "2x2,2x1,1x2")
    notices = draw.check(data, opened(draw.run("djpeg a.jpg", a_jpg=data)), levels=1).notices
    assert ["rare kind" in notice for notice in notices] == [True] * rare
    draw.check_cut(data)


@seeded(30)
def test_png(draw):
    channels, bits = draw.pick(1, 2, 3, 4), draw.pick(1, 2, 4, 8, 16)
    samples, largest = draw.samples(channels, bits), 2**bits - 1
    colours, alpha = samples[..., : 3 if channels > 2 else 1], samples[..., -1:]
    options = [draw.pick("", "-interlace"), draw.pick("", "-force"), draw.pick("", "-paeth")]
    options += ["-alpha=a.pgm"] * (channels in (2, 4))
    files = {"a_pnm": pnm(colours, largest), "a_pgm": pnm(alpha, largest)}
    data = draw.run(f"pnmtopng {' '.join(options)} a.pnm", **files)
    data = with_chunks(data, chunk(b"prVt", b"?"))
    draw.check(data, samples * (255 / largest))
    draw.check_cut(data)


@seeded(12)
def test_pnm(draw):
    bits = draw.pick(1, 3, 8, 10, 16)
    samples = draw.samples(draw.pick(1, 3), bits)
    tool = draw.pick("pamtopnm", "pamtopnm -plain", "pamflip -null", "pamchannel 0 -infile")
    data = draw.run(f"{tool} a.pnm", a_pnm=pnm(samples, 2**bits - 1))
    draw.check(
        data, (samples[..., 0] if "channel" in tool else samples) * (255 / (2**bits - 1)), 0.5
    )
    draw.check_cut(data)


@seeded(16)
def test_bmp_and_gif(draw):
    bits = draw.pick(1, 4, 8, 24)
    samples = draw.samples(draw.pick(1, 3) if bits > 4 else 1, draw.pick(1, 2) if bits > 1 else 1)
    samples *= 255 // max(samples.max(), 1)
    options = f"{draw.pick('-windows', '-windows', '-os2')} -bpp={bits}"
    data = draw.run(f"ppmtobmp {options} a.pnm", a_pnm=pnm(samples))
    draw.check(data, opened(draw.run("bmptopnm a.bmp", a_bmp=data)))
    draw.check_cut(data)
    draw.check(data := draw.run(f"pamtogif {draw.pick('', '-interlace')} a.pnm"), samples)
    draw.check_cut(data)


@seeded(10)
def test_webp(draw):
    options = draw.pick("-lossless -exact", "-q 80", "-q 20 -alpha_q 50", "-near_lossless 40")
    draw.run(f"cwebp {options} a.png -o a.webp", a_png=png(draw.samples(draw.pick(3, 4))))
    draw.run("dwebp a.webp -o b.png")
    draw.check(draw["a.webp"], opened(draw["b.png"]))
    draw.check_cut(draw["a.webp"])
