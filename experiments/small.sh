#!/usr/bin/env bash
# Makes experiments/results/METHOD_small.json. Run it again to resume.
# Usage: experiments/small.sh METHOD TRAINING_FOLDER KODAK_FOLDER
set -euo pipefail
method=$1 photos=$2 kodak=$3
recipes=$(dirname "$0")/$method runs=runs/${method}_small

lic-jax train --flagfile="$recipes/small.flags" --train_data="$photos" --workdir="$runs/base"
model=$runs/base
if [ -f "$recipes/small_sweep.flags" ]; then
  model=$runs/sweep
  lic-jax sweep --flagfile="$recipes/small_sweep.flags" --train_data="$photos" \
    --init_from="$runs/base" --workdir="$model"
fi
lic-jax evaluate --model="$model" --data="$kodak" --range_coder=builtin --name="$method (small)" \
  --output="$(dirname "$0")/results/${method}_small.json"

if [ -f "$recipes/small_base_layer.flags" ]; then
  lic-jax train --flagfile="$recipes/small_base_layer.flags" --train_data="$photos" \
    --init_from="$model" --workdir="$runs/base_layer"
  lic-jax evaluate --model="$runs/base_layer" --data="$kodak" --name="$method (small), base layer" \
    --output="$(dirname "$0")/results/${method}_small_base_layer.json"
fi
