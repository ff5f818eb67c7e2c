#!/usr/bin/env bash
# train.sh PAIRS [mtu-train options]: trains the shipped weights again, in runs/, on Debian.
# Run it again to resume.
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
train first "$@"
train second --checkpoint "$runs/first.safetensors" --steps 10000 --learning-rate 0.0004 --seed 1 "$@"
train third --checkpoint "$runs/second.safetensors" --steps 8000 --learning-rate 0.0004 --seed 7 "$@"
train fourth --checkpoint "$runs/third.safetensors" --steps 9500 --learning-rate 0.0004 --seed 8 "$@"
train fifth --checkpoint "$runs/fourth.safetensors" --steps 6000 --learning-rate 0.0004 --seed 11 "$@"
train sixth --checkpoint "$runs/fifth.safetensors" --steps 5700 --learning-rate 0.00035 --seed 15 "$@"
train mtu2 --checkpoint "$runs/sixth.safetensors" --steps 20400 --learning-rate 0.0002 --seed 21 "$@"
train grown --checkpoint "$runs/sixth.safetensors" --stacks 4 --steps 7700 --learning-rate 0.0004 \
  --seed 16 "$@"
train mtu4 --checkpoint "$runs/grown.safetensors" --steps 4000 --learning-rate 0.0002 --seed 31 "$@"
train shrunk --checkpoint "$runs/fourth.safetensors" --stacks 1 --steps 9000 --learning-rate 0.0004 \
  --seed 12 "$@"
train mtu1 --checkpoint "$runs/shrunk.safetensors" --steps 4500 --learning-rate 0.00035 --seed 18 "$@"
python "$root/training/ship.py" "$runs"/mtu{1,2,4}.safetensors
