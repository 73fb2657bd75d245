#!/usr/bin/env bash
# Trains compact-1, with every twentieth photograph held out. Run it again to resume.
# Usage: experiments/compact/train.sh PHOTO_FOLDER [more flags of lic-jax train]
set -euo pipefail
photos=$(realpath "$1") here=$(dirname "$0") runs=runs/compact count=0
shift

mkdir -p $runs/train $runs/held_out
for photo in "$photos"/*; do
  if ((++count % 20)); then part=train; else part=held_out; fi
  ln -sf "$photo" "$runs/$part/"
done

stage() {
  lic-jax train --flagfile="$here/$1.flags" --train_data=$runs/train --eval_data=$runs/held_out \
    --workdir="$runs/$1" "${@:2}"
}

stage stage1 "$@"
stage stage2 --init_from=$runs/stage1 "$@"
if [ ! -f $runs/grown.safetensors ]; then
  lic-jax export --workdir=$runs/stage2 --half --output=$runs/stage2.safetensors
  python "$here/grow.py" $runs/stage2.safetensors $runs/grown.safetensors
fi
stage stage3 --init_from=$runs/grown.safetensors "$@"
lic-jax export --workdir=$runs/stage3 --half --output=$runs/compact.safetensors
