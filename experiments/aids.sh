#!/usr/bin/env bash
# Races the training aids on `adaptive`, then sets the winner against models of one rate each.
# It holds out what experiments/long.sh does, and scores on that. Run it again to resume.
# Usage: experiments/aids.sh PHOTO_FOLDER MORE_PHOTO_FOLDER
set -euo pipefail
here=$(dirname "$0") runs=runs/aids held_out=runs/long/held_out
"$here/hold_out.sh" "$1" $held_out
data=("--train_data=$1,$2" "--eval_data=$held_out")

for flagfile in "$here"/aids/*.flags; do
  name=$(basename "$flagfile" .flags)
  lic-jax train --flagfile="$flagfile" "${data[@]}" --workdir="$runs/runs/$name"
  lic-jax export --workdir="$runs/runs/$name" --output="$runs/$name.safetensors"
  lic-jax evaluate --model="$runs/$name.safetensors" --name="$name" --quality=1,33,67,100 \
    --data=$held_out --output="$runs/$name.json"
done
lic-jax compare $runs/*.json --anchor=base

lic-jax study "$here/adaptive/single_rates.flags" "${data[@]}" --workdir=runs/single
lic-jax compare runs/single/results/single_rates.json $runs/high_rate.json
