#!/usr/bin/env bash
# Measures the classical codecs and the shipped models where a result is missing, then draws
# docs/kodak.png and prints the tables of docs/results.md.
# Usage: experiments/kodak.sh KODAK_FOLDER
set -euo pipefail
kodak=$(realpath "$1")
cd "$(dirname "$0")/results"

for codec in jpeg jpeg2000 webp avif jxl hevc; do
  [ -f $codec.json ] ||
    lic-jax evaluate --data="$kodak" --codec=$codec --quality=10,25,50,75,92 --output=$codec.json
done
for model in pyramid compact; do
  [ -f $model.json ] || lic-jax evaluate --data="$kodak" --model=$model-1 --range_coder=builtin \
    --name="$model-1 (shipped)" --output=$model.json
done

lic-jax compare pyramid.json compact.json ./*_small.json jpeg.json webp.json avif.json BPG444 VTM \
  --anchor=jpeg.json --output=../../docs/kodak.png > /dev/null
anchor='--anchor=JPEG (published)'
lic-jax compare pyramid.json compact.json hevc.json avif.json jpeg2000.json webp.json jxl.json \
  jpeg.json WebP hyperprior BPG444 AV1 VTM "$anchor"
for other in 'JPEG (published)' compact.json webp.json avif.json BPG444 AV1 VTM; do
  lic-jax compare pyramid.json --anchor="$other"
done
lic-jax compare avif.json --anchor=AV1
for metric in psnr ms_ssim; do lic-jax compare ./*_small.json "$anchor" --metric=$metric; done
