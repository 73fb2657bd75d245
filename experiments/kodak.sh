#!/usr/bin/env bash
# Measures the classical codecs and the shipped models where a result is missing, then draws
# the README's plots and prints the tables of docs/results.md.
# Usage: experiments/kodak.sh KODAK_FOLDER
set -euo pipefail
kodak=$(realpath "$1")
cd "$(dirname "$0")/results"
papers=(asymmetric-1 dual_branch-1 resgdn-1 adaptive-1 backproj-1)

measure() {
  [ -f "$1.json" ] || lic-jax evaluate --data="$kodak" --output="$1.json" "${@:2}"
}
for codec in jpeg jpeg2000 webp avif jxl hevc; do
  measure $codec --codec=$codec --quality=10,25,50,75,92
done
for model in pyramid-1 compact-1; do measure $model --model=$model --name=$model; done
measure pyramid-2 --name=pyramid-2 --quality=1,10,30,50,70,90,100
measure pyramid-2_effort --name='pyramid-2, effort 1' --effort=1 --quality=1,33,67,100
for model in "${papers[@]}"; do
  measure "$model" --model="$model" --name="$model" --quality=1,25,50,75,100
done
look=(--tune=look --metrics=ssimulacra2)
measure pyramid-2_look "${look[@]}" --name=pyramid-2 --quality=12,38,64,90
measure avif_look "${look[@]}" --name=AVIF --codec=avif --quality=15,38,64,90
measure jxl_look "${look[@]}" --codec=jxl --quality=20,43,66,89

lic-jax compare pyramid-2.json "${papers[@]/%/.json}" jpeg.json webp.json avif.json BPG444 VTM \
  --anchor=jpeg.json --output=../../docs/kodak.png > /dev/null
lic-jax compare ./*_look.json --anchor=avif_look.json --metric=ssimulacra2 --bd_range=30,85 \
  --output=../../docs/kodak_look.png
jpeg='JPEG (published)'
lic-jax compare pyramid-?.json compact-1.json hevc.json avif.json jpeg2000.json webp.json jxl.json \
  jpeg.json WebP hyperprior BPG444 AV1 VTM --anchor="$jpeg"
for other in "$jpeg" webp.json avif.json BPG444 AV1 VTM; do
  lic-jax compare pyramid-2.json compact-1.json --anchor="$other"
done
lic-jax compare pyramid-2_effort.json --anchor=VTM
lic-jax compare pyramid-2.json pyramid-2_effort.json --anchor=VTM --bd_range=29,38
lic-jax compare avif.json --anchor=AV1
lic-jax compare "${papers[@]/%/.json}" --anchor='WebP (published)' --bd_range=28.4,32
for other in "$jpeg" hyperprior; do
  lic-jax compare "${papers[@]/%/.json}" --anchor="$other" --bd_range=28,32
done
lic-jax compare resgdn-1.json --anchor=hevc.json --metric=ms_ssim
lic-jax compare resgdn-1.json --anchor=hevc.json --metric=ms_ssim --bd_range=14.3,17
