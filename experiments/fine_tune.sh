#!/usr/bin/env bash
# Fine-tunes a shipped model with no settings but the steps, and scores both on held-out crops.
# Every twentieth picture of the folder is held out. Run it again to resume.
# Usage: experiments/fine_tune.sh MODEL FOLDER STEPS [more flags of lic-jax train]
set -euo pipefail
model=$1 pictures=$(realpath "$2") steps=$3 runs=runs/fine_tune
shift 3

"$(dirname "$0")/hold_out.sh" "$pictures" $runs/held_out
mkdir -p $runs/crops
python - $runs <<'EOF'
import sys
from lic_jax.data.pool import Pool
from lic_jax.pictures import images
from lic_jax.training import validation

for index, crop in enumerate(validation.centre_crops(Pool([f"{sys.argv[1]}/held_out"]), 256)):
    images.write(f"{sys.argv[1]}/crops/{index}.png", images.Picture(crop))
EOF

lic-jax train --init_from="$model" --train_data="$pictures" --eval_data=$runs/held_out \
  --steps="$steps" --workdir="$runs/$model" "$@"
lic-jax export --workdir="$runs/$model" --output=$runs/tuned.safetensors
scores=("--data=$runs/crops" "--quality=1,33,67,100")
lic-jax evaluate --model="$model" "${scores[@]}" --output=$runs/before.json
lic-jax evaluate --model=$runs/tuned.safetensors "${scores[@]}" --output=$runs/after.json
lic-jax compare $runs/before.json $runs/after.json
