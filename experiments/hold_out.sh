#!/usr/bin/env bash
# Links every twentieth picture of a folder into another, for --eval_data. Training leaves those out.
# Usage: experiments/hold_out.sh FOLDER HELD_OUT_FOLDER
set -euo pipefail
count=0
mkdir -p "$2"
for picture in "$(realpath "$1")"/*; do
  ((++count % 20)) || ln -sf "$picture" "$2/"
done
