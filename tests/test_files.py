"""lic_jax.files."""

import errno
import os

import pytest

from lic_jax import files

pytestmark = pytest.mark.one_jax


def test_a_file_gets_its_mode_and_time_and_keeps_its_mode(tmp_path):
    path = tmp_path / "a"
    files.write_bytes(path, b"1", mode=0o660, mtime_ns=10**18)
    assert (path.stat().st_mode & 0o777, path.stat().st_mtime_ns) == (0o660, 10**18)
    files.write_bytes(path, b"2")
    assert (path.stat().st_mode & 0o777, path.read_bytes()) == (0o660, b"2")


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EDQUOT])
def test_a_full_disk_has_its_own_error_and_leaves_nothing(number, tmp_path, monkeypatch):
    def full(_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(files.DiskFull, match="cannot write"):
        files.write_bytes(tmp_path / "a", b"1")
    assert not list(tmp_path.iterdir())
