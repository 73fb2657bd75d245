"""compress and decompress among other tools: folders, pipes, links, flagfiles and processes."""

import concurrent.futures
import dataclasses
import errno
import io
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import lic_jax
import support
from image_files import RGB, saved
from lic_jax import LicError, cache, errors
from lic_jax.cli import main
from lic_jax.codec import codec, lossless_form
from support import stored

MODEL = {"model": stored("adaptive"), "range_coder": "builtin"}
FILE = stored("adaptive").with_suffix(".lic")
PNG = saved(RGB)


def fill(folder, contents):
    for name, data in contents.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return folder


def names(folder):
    return sorted(p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file())


def test_a_folder_job_codes_every_picture_and_names_the_rest(cli, tmp_path):
    pictures = {"a.png": PNG, "sub/b.JFIF": saved(RGB, "JPEG"), "scan.001": PNG, ".h/.c.png": PNG}
    others = {"notes.txt": b"P1 is a note", "._a.png": b"\0\5\x16\7", "LICENSE": b"LICENSE"}
    source = fill(tmp_path / "in", pictures | others)
    os.mkfifo(source / "pipe.png")
    (source / "sub/loop").symlink_to(source)
    result = cli("compress", source, packed := tmp_path / "lic", **MODEL).ok()
    assert names(packed) == [".h/.c.lic", "a.lic", "scan.001.lic", "sub/b.lic"]
    assert all(f"{name} is left out" in result.err for name in [*others, "pipe.png", "loop"])
    bytes_in = sum(map(len, pictures.values()))
    bytes_out = sum((packed / name).stat().st_size for name in names(packed))
    assert result.out.endswith(f"4 files, {bytes_in} bytes in, {bytes_out} bytes out, 5 left out\n")
    result = cli("decompress", fill(packed, others), tmp_path / "out", **MODEL).ok()
    assert names(tmp_path / "out") == [".h/.c.png", "a.png", "scan.001.png", "sub/b.png"]
    assert "LICENSE is left out" in result.err


def test_a_folder_job_goes_on_past_pictures_that_fail_and_lists_them(cli, tmp_path):
    bad = {"same.png": PNG, "same.bmp": PNG, "cut.png": PNG[:99], "raw.CR2": b"?", "x": b"8BPS\0\1"}
    source = fill(tmp_path / "in", {"a.png": PNG, **bad})
    (source / "gone.jpg").symlink_to("nowhere")
    result = cli("compress", source, tmp_path / "lic", **MODEL).fails("6 of 7", "gone.jpg", *bad)
    assert "would share the output" in result.err and "Photoshop" in result.err
    assert names(tmp_path / "lic") == ["a.lic"] and "6 failed" in result.out


def test_a_folder_without_pictures_is_an_error_that_names_its_files(cli, tmp_path):
    source = fill(tmp_path / "in", {"notes.txt": b"text"})
    assert "notes.txt" in cli("compress", source, tmp_path / "o", **MODEL).fails("is empty").err


def test_a_folder_that_cannot_be_listed_is_a_failure(cli, tmp_path, monkeypatch):
    def scandir(path, real=os.scandir):
        if str(path).endswith("locked"):
            raise PermissionError(13, "Permission denied", path)
        return real(path)

    source = fill(tmp_path / "in", {"a.png": PNG, "locked/b.png": PNG})
    monkeypatch.setattr(os, "scandir", scandir)
    assert (
        "permission denied" in cli("compress", source, tmp_path / "o", **MODEL).fails("locked").err
    )


def test_skip_existing_finishes_a_job_even_in_place(cli, tmp_path):
    fill(tmp_path, {"a.png": PNG, "b.png": PNG, "a.lic": b"done"})
    result = cli("compress", tmp_path, tmp_path, "--skip_existing", **MODEL).ok()
    assert "1 file," in result.out and "1 skipped" in result.out and not result.err
    assert (tmp_path / "a.lic").read_bytes() == b"done" and (tmp_path / "b.lic").exists()
    cli("compress", tmp_path, tmp_path, **MODEL).fails("2 of 2")
    cli("compress", tmp_path, tmp_path, "--skip_existing", "--force").fails("exclude")


def test_an_output_is_replaced_only_with_force_through_links_and_with_its_mode(cli, tmp_path):
    (out := tmp_path / "a.png").write_bytes(b"mine")
    (link := tmp_path / "link.png").symlink_to(out)
    out.chmod(0o640)
    cli("decompress", FILE, link, **MODEL).fails("--force")
    assert out.read_bytes() == b"mine"
    cli("decompress", FILE, link, "--force", **MODEL).ok()
    assert link.is_symlink() and Image.open(out).size == (150, 120)
    assert out.stat().st_mode & 0o777 == 0o640
    cli("compress", out, link, "--force", **MODEL).fails("input itself")


def mode_of(path):
    return path.stat().st_mode & 0o777


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664, 0o444], ids=oct)
def test_outputs_take_the_permissions_and_times_of_their_inputs(mode, cli, tmp_path):
    source = fill(tmp_path / "in", {"sub/a.png": PNG})
    (source / "sub/a.png").chmod(mode)
    os.utime(source / "sub/a.png", ns=(0, when := 1_234_567_890_123_456_000))
    source.chmod(0o750)
    (source / "sub").chmod(0o700)
    cli("compress", source, tmp_path / "lic", "--lossless").ok()
    cli("decompress", tmp_path / "lic", tmp_path / "out").ok()
    cli("decompress", tmp_path / "lic/sub/a.lic", tmp_path / "one.png").ok()
    for name in "lic/sub/a.lic", "out/sub/a.png", "one.png":
        assert (mode_of(tmp_path / name), (tmp_path / name).stat().st_mtime_ns) == (mode, when)
    assert [mode_of(tmp_path / name) for name in ("out", "out/sub")] == [0o750, 0o700]


def test_another_group_never_gets_what_the_inputs_group_may_do(cli, tmp_path, monkeypatch):
    def stat(path, real=os.stat, **options):
        status = real(path, **options)
        fields = [*status[:5], status.st_gid + 1, *status[6:]]
        foreign = os.stat_result(fields, {"st_mtime_ns": status.st_mtime_ns})
        return foreign if str(path).endswith("a.png") else status

    def chown(path, owner, group):
        asked.append((mode_of(path), group))
        raise PermissionError(errno.EPERM, "Operation not permitted")

    asked = []
    (source := fill(tmp_path, {"a.png": PNG}) / "a.png").chmod(0o660)
    monkeypatch.setattr(os, "stat", stat)
    monkeypatch.setattr(os, "chown", chown)
    cli("compress", source, tmp_path / "a.lic", "--lossless").ok()
    assert asked == [(0o600, source.stat().st_gid)] and mode_of(tmp_path / "a.lic") == 0o600


def test_files_that_grow_are_named_each_and_in_the_summary(cli, tmp_path):
    small = saved(RGB, "JPEG", quality=5)
    source = fill(tmp_path / "in", {"small.jpg": small, "large.bmp": saved(RGB // 64, "BMP")})
    result = cli("compress", source, tmp_path / "lic", quality=100).ok()
    size = (tmp_path / "lic/small.lic").stat().st_size
    # A slow first run also shows its progress.
    (line,) = (line for line in result.err.splitlines() if line.startswith("warning"))
    assert f"small.jpg: it grew from {len(small)} to {size} bytes" in line
    assert result.out.endswith(f", 1 grew: {source / 'small.jpg'}\n")
    exact = cli("compress", source / "small.jpg", tmp_path / "a.lic", "--lossless").ok()
    assert f"grew from {len(small)} bytes" in exact.out and not exact.err
    assert "grew" not in "".join(cli("decompress", tmp_path / "lic", tmp_path / "out").ok()[1:])


@pytest.mark.parametrize("kind", ["png", "webp", "jpeg", "tiff"])
def test_format_says_what_a_folder_or_a_pipe_gets(kind, tmp_path, capfdbinary):
    def run(*arguments):
        return main.run(support.argv(*arguments, format=kind)), *capfdbinary.readouterr()

    packed = fill(tmp_path / "lic", {"a.lic": lic_jax.load().compress(RGB, lossless=True)})
    assert run("decompress", packed, tmp_path / "out")[0] == 0
    assert names(tmp_path / "out") == [f"a.{kind}"]
    piped = run("decompress", packed / "a.lic", "-")[1]
    assert piped == (tmp_path / f"out/a.{kind}").read_bytes()
    assert Image.open(io.BytesIO(piped)).format == kind.upper()
    code, _, err = run("decompress", packed / "a.lic", tmp_path / "a.bmp")
    assert code == 1 and b"named as BMP" in err and not (tmp_path / "a.bmp").exists()


def test_a_full_disk_stops_a_folder_job_at_once(cli, tmp_path, monkeypatch):
    def fsync(descriptor):
        writes.append(descriptor)
        if len(writes) > 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    writes, source = [], fill(tmp_path / "in", {f"{i:02}.png": PNG for i in range(20)})
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        result = cli("compress", source, tmp_path / "lic", "--lossless")
    result.fails("no space left", "18 of 20 files left", "--skip_existing")
    assert len(writes) == 3 and names(tmp_path / "lic") == ["00.lic", "01.lic"]
    cli("compress", source, tmp_path / "lic", "--lossless", "--skip_existing").ok()
    assert len(names(tmp_path / "lic")) == 20


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        OSError(errno.ENOMEM, "Cannot allocate memory"),
        RuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes."),
        ValueError("encoding error 1"),
    ],
    ids=repr,
)
def test_a_lack_of_memory_is_named_and_fails_only_its_file(error, cli, tmp_path, monkeypatch):
    def encode(picture, real=lossless_form.encode):
        if len(picture.pixels) > 9:
            raise error
        return real(picture)

    monkeypatch.setattr(lossless_form, "encode", encode)
    source = fill(tmp_path / "in", {"large.png": PNG, "small.png": saved(RGB[:9])})
    cli("compress", source / "large.png", tmp_path / "a.lic", "--lossless").fails(
        "large.png: out of memory"
    )
    result = cli("compress", source, tmp_path / "lic", "--lossless").fails("1 of 2")
    assert "large.png: out of memory" in result.err and names(tmp_path / "lic") == ["small.lic"]


def test_a_lack_of_memory_is_not_taken_for_damage_nor_a_name_for_it(cli, tmp_path, monkeypatch):
    def decode(pipeline, data):
        try:
            raise MemoryError
        except MemoryError:
            raise LicError("the file is damaged") from None

    monkeypatch.setattr(codec.Codec, "decode", decode)
    cli("decompress", FILE, tmp_path / "a.png").fails(errors.OUT_OF_MEMORY)
    cli("decompress", tmp_path / "out of memory.lic", tmp_path / "a.png").fails("no such file")


# Each stand-in says that it has begun, and would then outlast the test.
STALLS = {
    "coding": "lossless_form.encode = lambda *_: begun() or hashlib.pbkdf2_hmac(*ENDLESS)",
    "writing": "os.fsync = lambda _: begun() or time.sleep(999)",
}


@pytest.mark.parametrize(
    ("stall", "number"), [("coding", signal.SIGINT), ("writing", signal.SIGTERM)]
)
def test_a_signal_ends_a_job_in_native_code_and_leaves_no_file(stall, number, tmp_path):
    script = f"""
import hashlib, os, time
from lic_jax.cli import main
from lic_jax.codec import lossless_form
ENDLESS = "sha512", b"", b"", 2**31 - 1
begun = lambda: print(flush=True)
{STALLS[stall]}
main.main()
"""
    fill(tmp_path, {"a.png": PNG})
    command = [sys.executable, "-c", script, "compress", "a.png", "a.lic", "--lossless"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    process = subprocess.Popen(command, cwd=tmp_path, **pipes)
    process.stdout.readline()
    assert len(names(tmp_path)) == 1 + (stall == "writing")
    process.send_signal(number)
    assert support.finish(process).fails().code == 128 + number
    assert names(tmp_path) == ["a.png"]


def test_ctrl_c_during_the_first_imports_gives_no_traceback():
    script = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
def interrupt(event, arguments):
    if event == "import" and arguments[0] == "numpy":
        signal.raise_signal(signal.SIGINT)
sys.addaudithook(interrupt)
from lic_jax.__main__ import main
main()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "error: interrupted\n")


def test_force_writes_into_a_pipe(cli, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)  # The picture fits the pipe's buffer.
    cli("decompress", FILE, pipe, "--force", **MODEL).ok()
    with open(reader, "rb") as stream:
        assert pipe.is_fifo() and np.asarray(Image.open(stream)).shape == (120, 150, 3)


def test_an_output_that_ends_in_a_slash_is_a_folder(cli, tmp_path):
    cli("decompress", FILE, f"{tmp_path}/new/", **MODEL).ok()
    assert names(tmp_path) == ["new/adaptive.png"]
    cli("decompress", FILE, f"{tmp_path}/new/adaptive.png/", "--force").fails("not a folder")
    cli("compress", "-", f"{tmp_path}/").fails("standard input has no name")
    cli("compress", tmp_path, "-").fails("is a folder")


def test_a_dash_is_standard_input_or_output(monkeypatch, capfdbinary):
    def piped(data, *arguments):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
        return main.run(support.argv(*arguments, **MODEL)), *capfdbinary.readouterr()

    code, packed, err = piped(PNG, "compress", "-", "-", "--lossless")
    assert (code, err) == (0, b"") and b"form: lossless" in piped(packed, "info", "-")[1]
    back = piped(packed, "decompress", "-", "-")[1]
    assert back.endswith(b"IEND\xaeB`\x82")
    np.testing.assert_array_equal(Image.open(io.BytesIO(back)), RGB)
    code, out, err = piped(b"", "compress", "-", "-")
    assert (code, out) == (1, b"") and b"standard input: the file is empty" in err


@pytest.mark.slow
def test_a_link_to_standard_output_gets_only_the_picture():
    command = support.argv(
        sys.executable, "-m", "lic_jax", "decompress", FILE, "/dev/stdout", **MODEL
    )
    out = subprocess.run([*command, "--force"], capture_output=True, check=True).stdout
    assert out.startswith(b"\x89PNG") and out.endswith(b"IEND\xaeB`\x82")


def parsed(tmp_path, data):
    (path := tmp_path / "my.flags").write_bytes(data)
    found = []
    command = dataclasses.replace(
        main.COMMANDS["compress"], run=lambda flags, *_: found.append(flags)
    )
    command(["a", "b", "--flagfile", str(path)])
    return found[0].quality, found[0].model, found[0].force


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "--quality=20\n--model=Zoë's C:\\m #1\n--force\n",
        "# note\r\n\r\n  --quality 20 \r\n  # more\r\n--model Zoë's C:\\m #1\r\n--force=true",
        '--quality = "20"\r--model="Zoë\'s C:\\m #1"\r--force',
        "--quality '20'\n--model “Zoë's C:\\m #1”\n--force",
    ],
    ids=["clean", "spaces", "quotes", "other quotes"],
)
def test_a_flagfile_as_typed_means_what_a_clean_one_does(text, encoding, tmp_path):
    assert parsed(tmp_path, text.encode(encoding)) == (20, "Zoë's C:\\m #1", True)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--quality=high", "'high'"),
        ("--quality=20 # good", "comment"),
        ("--model=m --force", "one flag on each line"),
        ("--model=m \\", "backslash"),
        ('--model="m', "quotes closed"),
        ("--qualty=20", "did you mean --quality"),
        ("--skip-existing", "did you mean --skip_existing"),
        ("quality=20", "two hyphens"),
        ("\N{EN DASH}force", "two hyphens"),
        ("--model", "needs a value"),
        ("--flagfile=my.flags", "includes itself"),
    ],
)
def test_a_wrong_line_of_a_flagfile_is_named(line, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(LicError, match=f"my.flags, line 2: .*{words}"):
        parsed(tmp_path, f"--force\n{line}\n".encode())


def test_a_used_codec_is_pickled_without_its_model_file(tmp_path):
    path = fill(tmp_path, {"m": stored("adaptive").read_bytes()}) / "m"
    codec = lic_jax.load(path, range_coder="builtin", max_pixels=40 * 56)
    data = codec.compress(RGB)
    path.unlink()
    copy = pickle.loads(pickle.dumps(codec))
    assert copy.compress(RGB) == data
    with pytest.raises(LicError, match="limit of 2,240"):
        copy.compress(np.tile(RGB, (2, 1, 1)))


@pytest.mark.slow
@pytest.mark.parametrize("start", ["spawn", "forkserver"])
def test_a_codec_works_in_other_processes(start):
    codec = lic_jax.load(stored("adaptive"), range_coder="builtin")
    data = codec.compress(RGB)
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context(start)) as pool:
        assert pool.submit(codec.compress, RGB).result(300) == data


@pytest.mark.slow
def test_a_fork_after_coding_gets_an_error_in_place_of_a_hang():
    script = f"""
import multiprocessing, numpy, lic_jax
codec = lic_jax.load({str(stored("adaptive"))!r}, range_coder="builtin")
pixels = numpy.zeros((9, 9))
codec.compress(pixels)
with multiprocessing.get_context("fork").Pool(1) as pool:
    try:
        pool.apply_async(codec.compress, [pixels]).get(60)
    except lic_jax.LicError as error:
        print(error)
"""
    assert "spawn" in support.run(sys.executable, "-c", script)


@pytest.mark.slow
def test_a_command_with_a_damaged_cache_gives_the_same_picture(tmp_path, monkeypatch):
    monkeypatch.setenv("LIC_JAX_CACHE", str(folder := tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    arguments = "decompress", FILE, tmp_path / "a.png", "--force"
    support.finish(support.start(*arguments, **MODEL)).ok()
    entries = names(folder)
    assert any(name.startswith("xla/") for name in entries)
    picture = (tmp_path / "a.png").read_bytes()
    fill(folder, dict.fromkeys(entries, b"damaged"))
    (line,) = support.finish(support.start(*arguments, **MODEL)).ok().err.splitlines()
    assert line.startswith("compiling on first use") and str(folder) in line
    assert (tmp_path / "a.png").read_bytes() == picture
    ours = [name for name in entries if not name.startswith("xla/")]
    assert all((folder / name).read_bytes() != b"damaged" for name in ours)
    assert not support.finish(support.start(*arguments, **MODEL)).ok().err


def test_an_unwritable_cache_is_named_once(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("LIC_JAX_CACHE", str(fill(tmp_path, {"file": b""}) / "file/cache"))
    for _ in range(2):
        cache.announce_compiling()
    (line,) = capsys.readouterr().err.splitlines()
    assert "file/cache cannot be written (not a directory)" in line and "LIC_JAX_CACHE" in line


@pytest.mark.parametrize("damage", [b"", b"short", bytes(99), None])
def test_a_damaged_cache_entry_is_a_miss_and_is_replaced(damage, tmp_path, monkeypatch):
    monkeypatch.setenv("LIC_JAX_CACHE", str(tmp_path))
    cache.put("key", b"value")
    (entry,) = tmp_path.iterdir()
    cache.put("other", b"foreign")
    (other,) = set(tmp_path.iterdir()) - {entry}
    entry.write_bytes(other.read_bytes() if damage is None else damage)
    assert cache.get("key") is None
    cache.put("key", b"value")
    assert cache.get("key") == b"value"
