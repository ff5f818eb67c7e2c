#!/usr/bin/env bash
# train.sh PAIRS [mtu-train options]: trains weights for one, two and four stacks in runs/, on
# Debian, and puts them in the package. Run it again to resume.
set -euo pipefail
source "$(dirname "$0")/../scripts/environment.sh"
[ $# -gt 0 ] || fail "Give a folder of blurry and sharp pairs. See weights/README.md."
install_into_venv --editable '.[dev]'
runs="$root/runs"

if [ ! -d "$runs/photos" ]; then
  work=$(mktemp -d)
  trap 'rm -rf "$work"' EXIT
  (cd "$work" && apt-get download lomiri-wallpapers-16.04 && dpkg -x ./*.deb . && mkdir photos)
  # The package's other pictures are under licences that the weights could not carry.
  cp "$work"/usr/share/backgrounds/{Picture,Wine,aitzgorri,friends,life,picosdeeuropa,seeding,sunset,umang}_* \
    "$(python -c 'import skimage.data; print(skimage.data.data_dir)')"/{{brick,camera,chelsea,coffee,grass,gravel}.png,rocket.jpg} \
    "$work/photos"
  mkdir -p "$runs" && mv "$work/photos" "$runs"
fi

train() { # OUTPUT OPTION...
  mtu-train --sharp "$runs/photos" -o "$runs/$1.safetensors" "${@:2}"
}
train start "$@"
train base --checkpoint "$runs/start.safetensors" --steps 53000 --learning-rate 0.0003 --seed 1 "$@"
base=(--checkpoint "$runs/base.safetensors")
train mtu4 "${base[@]}" --stacks 4 --steps 48000 --learning-rate 0.0003 --seed 2 "$@"
train mtu2 "${base[@]}" --teacher "$runs/mtu4.safetensors" --steps 29000 \
  --learning-rate 0.00015 --seed 3 "$@"
train mtu1 "${base[@]}" --stacks 1 --steps 49000 --learning-rate 0.0003 --seed 4 "$@"
python "$root/training/ship.py" "$runs"/mtu{1,2,4}.safetensors
