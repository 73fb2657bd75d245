#!/usr/bin/env bash
# Trains one of the five methods for all rates with no shortcut, and exports it as it is shipped.
# Every twentieth photograph of the first folder is held out. Run it again to resume.
# Usage: experiments/long.sh METHOD PHOTO_FOLDER MORE_PHOTO_FOLDER [more flags of lic-jax train]
set -euo pipefail
method=$1 photos=$(realpath "$2") more=$(realpath "$3") runs=runs/long
shift 3

"$(dirname "$0")/hold_out.sh" "$photos" $runs/held_out
flags=$(dirname "$0")/$method workdir=$runs/$method
shared=("--train_data=$photos,$more" "--eval_data=$runs/held_out" --checkpoint_every=500 "$@")
lic-jax train --flagfile="$flags/long.flags" --workdir="$workdir" "${shared[@]}"
if [ -f "$flags/longer.flags" ]; then
  lic-jax train --flagfile="$flags/longer.flags" --init_from="$workdir" --workdir="$workdir-2" "${shared[@]}"
  workdir=$workdir-2
fi
lic-jax export --workdir="$workdir" --int8 --output="$runs/$method.safetensors"
