#!/usr/bin/env bash
# Runs a paper's central ablation at size `small`, with two seeds, and keeps the tables in
# experiments/results/ablations. Run it again to resume.
# Usage: experiments/ablations.sh METHOD TRAINING_FOLDER KODAK_FOLDER
set -euo pipefail
method=$1 photos=$2 kodak=$3
here=$(dirname "$0") recipe=mse flags=(--lmbda=0.004 --steps=250)
case $method in
  asymmetric) ablation=no_msrb ;;
  dual_branch) ablation=no_two_branches ;;
  backproj) ablation=plain_blocks ;;
  adaptive) ablation=importance_none flags=(--lmbda=0.004 --steps=800) ;;
  # The base layer alone, since the HEVC residual would make up for its faults.
  resgdn) ablation=res_block_none recipe=paper flags=(--steps=200 --set=residual=false) ;;
esac

mkdir -p "$here/results/ablations"
for seed in 0 1; do
  workdir=runs/ablations/${method}_$seed
  lic-jax study "$here/$method/$recipe.flags" "$here/$method/ablations/$ablation.flags" \
    --size=small "${flags[@]}" --seed=$seed --set=resize=0 --set=max_images=0 --cache_mb=700 \
    --train_data="$photos" --eval_data="$kodak" --workdir="$workdir"
  cp "$workdir/table.csv" "$here/results/ablations/${method}_$seed.csv"
done
