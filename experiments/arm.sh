#!/bin/sh
# Decodes the stored fixtures on an emulated 64-bit Arm processor, and compares the pixels.
# Usage: experiments/arm.sh [NAME...]    Names of tests/fixtures/NAME.lic; by default, pyramid-2.
# For Debian with qemu-user and python3-pip. It needs no root, and installs only into $ARM_DIR.
# The first run takes two minutes of one core, and each further model up to one.
set -eu
cd "$(dirname "$0")/.."
dir=$(realpath -m "${ARM_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}/lic_jax_arm}")
[ $# -gt 0 ] || set -- pyramid-2
command -v qemu-aarch64 >/dev/null || { echo "error: run apt install qemu-user" >&2; exit 1; }

arm_apt() {
  apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User="$(id -un)" \
    -o Dir::State="$dir/apt" -o Dir::State::status=/dev/null -o Dir::Cache="$dir/apt" "$@"
}

arm_python() {
  PYTHONHOME="$dir/root/usr" PYTHONPATH="$PWD:$dir/site" LIC_JAX_CACHE="$dir/cache" \
    qemu-aarch64 -cpu "${ARM_CPU:-neoverse-n1}" -L "$dir/root" "$dir/root/usr/bin/python3" -s "$@"
}

if [ ! -e "$dir/has_python" ]; then
  mkdir -p "$dir/apt/lists/partial" "$dir/apt/archives/partial" "$dir/root/usr/lib"
  ln -sfn usr/lib "$dir/root/lib"
  arm_apt update
  arm_apt install --download-only --no-install-recommends python3 libstdc++6
  for package in "$dir"/apt/archives/*.deb; do
    dpkg-deb --fsys-tarfile "$package" | tar -x --keep-directory-symlink -C "$dir/root"
  done
  touch "$dir/has_python"
fi

if [ ! -e "$dir/has_wheels" ]; then
  version=$(arm_python -c 'import sys; print(*sys.version_info[:2], sep=".")')
  python3 -m pip install --quiet --upgrade --target "$dir/site" --only-binary=:all: \
    --python-version "$version" --platform manylinux2014_aarch64 \
    --platform manylinux_2_27_aarch64 --platform manylinux_2_28_aarch64 \
    av flatbuffers flax imagecodecs jax numba pillow safetensors simplejpeg tifffile
  touch "$dir/has_wheels"
fi

arm_python - "$@" <<'PYTHON'
import platform
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
from PIL import Image

import lic_jax

libraries = (f"{name} {version(name)}" for name in ("numba", "llvmlite", "jaxlib"))
print(platform.machine(), f"Python {platform.python_version()}", *libraries, sep=", ", flush=True)
for name in sys.argv[1:]:
    model = Path("tests/fixtures", f"{name}.safetensors")
    codec = lic_jax.load(model if model.exists() else name)
    # Decoding checks the latents against the checksum in the file.
    pixels = codec.decompress(model.with_suffix(".lic").read_bytes())
    difference = np.abs(pixels.astype(int) - np.asarray(Image.open(model.with_suffix(".png"))))
    print(f"{name}: same latents, {np.count_nonzero(difference)} samples differ", flush=True)
    # Only the pyramid's synthesis is in integers.
    if difference.max() > (0 if name.startswith("pyramid") else 1):
        sys.exit(f"error: {name} is off by up to {difference.max()} levels")
PYTHON
