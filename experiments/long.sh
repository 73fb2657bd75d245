#!/usr/bin/env bash
# Trains one of the five methods for all rates with no shortcut, and exports it as it is shipped.
# Every twentieth photograph of the first folder is held out. Run it again to resume.
# Usage: experiments/long.sh METHOD PHOTO_FOLDER MORE_PHOTO_FOLDER [more flags of lic-jax train]
set -euo pipefail
method=$1 photos=$(realpath "$2") more=$(realpath "$3") runs=runs/long count=0
shift 3

mkdir -p $runs/held_out
for photo in "$photos"/*; do
  ((++count % 20)) || ln -sf "$photo" $runs/held_out/
done

lic-jax train --flagfile="$(dirname "$0")/$method/long.flags" --train_data="$photos,$more" \
  --eval_data=$runs/held_out --workdir="$runs/$method" --checkpoint_every=500 "$@"
lic-jax export --workdir="$runs/$method" --int8 --output="$runs/$method.safetensors"
