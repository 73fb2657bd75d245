"""Importing and coding need nothing that Windows or macOS lacks."""

import sys

import pytest

import support
from lic_jax import metrics
from lic_jax.pictures import images

pytestmark = pytest.mark.one_jax

# Only our own modules see the poorer system: libraries have other code for other platforms.
SCRIPT = """
import builtins, importlib, pkgutil, re, sys

MODULES = "array_record fcntl grp posix pty pwd readline resource termios tty".split()
NAMES = {
    "os": r"sched_.*|posix_.*|.?chown|fchmod|fork.*|register_at_fork|get(e?[ug]id|groups|loadavg)"
    r"|sysconf|uname|nice|killpg|mkfifo|setsid|f?statvfs|p(read|write)|.*xattr|fdatasync|wait[34]"
    r"|O_(CLOEXEC|DIRECTORY|NOFOLLOW|NONBLOCK|TMPFILE)",
    "signal": r"SIG(?!(ABRT|FPE|ILL|INT|SEGV|TERM|_DFL|_IGN)$).*|alarm|pause|pthread_.*|setitimer",
    "ctypes": "CDLL|cdll",
    "sys": "getdlopenflags|setdlopenflags",
}

class Poorer:
    def __init__(self, module):
        vars(self).update({"_module": module}, **{"platform": "win32"} if module is sys else {})

    def __getattr__(self, name):
        if re.fullmatch(NAMES[self._module.__name__], name):
            raise AttributeError(f"this system has no {self._module.__name__}.{name}")
        return getattr(self._module, name)

def poorer_import(name, globals=None, locals=None, fromlist=(), level=0, real=__import__):
    ours = (globals or {}).get("__name__", "").startswith("lic_jax")
    if ours and name.split(".")[0] in MODULES:
        raise ModuleNotFoundError(f"this system has no {name}")
    module = real(name, globals, locals, fromlist, level)
    return Poorer(module) if ours and name in NAMES else module

builtins.__import__ = poorer_import
import lic_jax
from lic_jax.cli import main

assert isinstance(main.os, Poorer)
assert main.run(["compress", "in", "packed"]) == main.run(["decompress", "packed", "out"]) == 0
assert not {"array_record", "grain", "tensorflow"} & sys.modules.keys()
for module in pkgutil.walk_packages(lic_jax.__path__, "lic_jax."):
    if not module.name.endswith(("__main__", "tfc_engine")):  # TFC has wheels only for Linux.
        importlib.import_module(module.name)
assert "lic_jax.training.loop" in sys.modules
"""


def test_every_module_imports_and_the_default_codes_without_what_only_linux_has(tmp_path):
    source = support.write_photos(tmp_path / "in", 1) / "0.png"
    support.run(sys.executable, "-c", SCRIPT, cwd=tmp_path)
    assert metrics.psnr(images.read(source).rgb, images.read(tmp_path / "out/0.png").rgb) > 28
