#!/usr/bin/env bash
# Trains a paper's network with two seeds, and without its central part, each for the same time.
# Run it again to resume.
# Usage: experiments/ablations.sh METHOD PHOTO_FOLDER MORE_PHOTO_FOLDER KODAK_FOLDER
set -euo pipefail
method=$1 photos=$(realpath "$2") more=$(realpath "$3") kodak=$4
here=$(dirname "$0") runs=runs/ablations/$method held_out=runs/long/held_out
coding=() metric=psnr
if [ "$method" = resgdn ]; then
  # The base layer alone, since the HEVC residual would make up for its faults.
  coding=(--set=residual=false "--set=ladder_bits=3,4,5,6" "--set=ladder_qp=0,0,0,0")
  metric=ms_ssim
fi

run() {  # NAME FLAGFILE [more flags of lic-jax train]
  lic-jax train --flagfile="$here/$method/$2" --workdir="$runs/$1" "${@:3}" \
    --train_data="$photos,$more" --eval_data=$held_out
  lic-jax export --workdir="$runs/$1" --output="$runs/$1.safetensors" "${coding[@]}"
  lic-jax evaluate --model="$runs/$1.safetensors" --name="$1" --quality=1,33,67,100 \
    --data="$kodak" --output="$runs/$1.json"
}

"$here/hold_out.sh" "$photos" $held_out
run seed_0 with.flags
run seed_1 with.flags --set=seed=1
run without without.flags
lic-jax compare "$runs"/{seed_0,seed_1,without}.json --metric=$metric \
  --output="$here/results/ablations/$method.csv"
