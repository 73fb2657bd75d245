#!/usr/bin/env bash
# Makes experiments/results/METHOD_small.json. Run it again to resume.
# Usage: experiments/small.sh METHOD TRAINING_FOLDER KODAK_FOLDER [more flags of lic-jax train]
set -euo pipefail
method=$1 photos=$2 kodak=$3
shift 3
recipes=$(dirname "$0")/$method results=$(dirname "$0")/results runs=runs/${method}_small

lic-jax train --flagfile="$recipes/small.flags" --train_data="$photos" --workdir="$runs/base" "$@"
model=$runs/base qualities=--quality=1,15,30,45,60,80,100
if [ -f "$recipes/small_sweep.flags" ]; then
  model=$runs/sweep qualities=
  lic-jax sweep --flagfile="$recipes/small_sweep.flags" --train_data="$photos" \
    --init_from="$runs/base" --workdir="$model"
fi
lic-jax evaluate --model="$model" --data="$kodak" --range_coder=builtin --name="$method (small)" \
  $qualities --output="$results/${method}_small.json"

if [ "$method" = resgdn ]; then
  lic-jax export --workdir="$model" --output="$runs/base_layer.safetensors" --set=residual=false \
    --set=ladder_bits=3,4,5,6,7,8 --set=ladder_qp=0,0,0,0,0,0
  lic-jax evaluate --model="$runs/base_layer.safetensors" --data="$kodak" \
    --name="resgdn (small), base layer" --output="$results/resgdn_small_base_layer.json"
fi
