#!/usr/bin/env bash
# Checks and measures training on this machine's GPUs or TPU. docs/accelerators.md explains it.
# Usage: [PYTHON=python3] experiments/accelerator.sh PHOTO_FOLDER [PART ...] [flags, see --help]
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
export PYTHONPATH="$here/..:$here${PYTHONPATH:+:$PYTHONPATH}"
exec "${PYTHON:-python3}" -m accelerator "$@"
