#!/usr/bin/env bash
# Trains methods at size `paper` for 500 steps, on batches that one core can bear.
# Usage: experiments/paper_size/train.sh TRAINING_FOLDER METHOD...   Run it again to resume.
set -euo pipefail
photos=$1
shift
for method in "$@"; do
  case $method in
    # Its MS-SSIM needs large crops, and each bit depth costs a run of the decoder.
    resgdn) batch=(--batch_size=1 --crop_size=168 --set=train_bits=4) ;;
    *) batch=(--batch_size=2 --crop_size=64) ;;
  esac
  lic-jax train --method="$method" --size=paper --steps=500 "${batch[@]}" --train_data="$photos" \
    --checkpoint_every=125 --keep_checkpoints=4 --workdir="runs/paper_size/$method"
done
