#!/usr/bin/env bash
# Measures the classical codecs and the shipped model where a result is missing, then draws
# docs/kodak.png and prints the table of docs/results.md.
# Usage: experiments/kodak.sh KODAK_FOLDER
set -euo pipefail
kodak=$(realpath "$1")
cd "$(dirname "$0")/results"

for codec in jpeg jpeg2000 webp avif jxl hevc; do
  [ -f $codec.json ] ||
    lic-jax evaluate --data="$kodak" --codec=$codec --quality=10,25,50,75,92 --output=$codec.json
done
[ -f compact.json ] ||
  lic-jax evaluate --data="$kodak" --range_coder=builtin --name="compact (shipped)" --output=compact.json

lic-jax compare compact.json ./*_small.json jpeg.json webp.json avif.json BPG444 VTM \
  --anchor=jpeg.json --output=../../docs/kodak.png > /dev/null
lic-jax compare ./*.json WebP hyperprior BPG444 VTM --anchor=JPEG
