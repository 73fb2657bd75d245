#!/usr/bin/env bash
# Trains the shipped model, with every twentieth photograph held out. Run it again to resume.
# Usage: experiments/compact/train.sh PHOTO_FOLDER [more flags of lic-jax train]
set -euo pipefail
photos=$(realpath "$1") runs=runs/compact count=0
shift

mkdir -p $runs/train $runs/held_out
for photo in "$photos"/*; do
  if ((++count % 20)); then part=train; else part=held_out; fi
  ln -sf "$photo" "$runs/$part/"
done

start=()
for flags in "$(dirname "$0")"/stage*.flags; do
  workdir=$runs/$(basename "$flags" .flags)
  lic-jax train --flagfile="$flags" --train_data=$runs/train --eval_data=$runs/held_out \
    --workdir="$workdir" "${start[@]}" "$@"
  start=(--init_from="$workdir")
done
lic-jax export --workdir="$workdir" --half --output=$runs/compact.safetensors
