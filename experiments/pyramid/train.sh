#!/usr/bin/env bash
# Trains pyramid-1 (stage 4) and pyramid-2 (stage 6), with every twentieth photograph of the first
# folder held out. Run it again to resume.
# Usage: experiments/pyramid/train.sh PHOTOS SCREENSHOTS MORE_PHOTOS [more flags of lic-jax train]
set -euo pipefail
photos=$(realpath "$1") screens=$(realpath "$2") more=$(realpath "$3")
here=$(dirname "$0") runs=runs/pyramid count=0
shift 3

mkdir -p $runs/train $runs/held_out
for photo in "$photos"/*; do
  if ((++count % 20)); then part=train; else part=held_out; fi
  ln -sf "$photo" "$runs/$part/"
done
# They are few and large, so each counts three times.
for screen in "$screens"/*; do
  for copy in 1 2 3; do cp -f "$screen" "$runs/train/screen${copy}_${screen##*/}"; done
done

start=()
for flagfile in "$here"/stage?.flags; do
  workdir=$runs/$(basename "$flagfile" .flags) data=$runs/train
  [[ $flagfile == *stage[1-4].flags ]] || data+=,$more
  if [[ $flagfile == *stage5.flags ]]; then
    python "$here/grow.py" $runs/stage4.safetensors $runs/grown.safetensors
    start=(--init_from="$runs/grown.safetensors")
  fi
  lic-jax train --flagfile="$flagfile" --train_data="$data" --eval_data=$runs/held_out \
    --workdir="$workdir" "${start[@]}" "$@"
  lic-jax export --workdir="$workdir" --half --output="$workdir.safetensors"
  start=(--init_from="$workdir.safetensors")
done
