#!/bin/bash
# Usage: sudo make-wheels.sh DIR
#
# Put Sunahead and all that it needs from PyPI into the new folder DIR, for install.sh --wheels and
# add-to-rootfs.sh. Run it on a device that has the internet and the same system as those in the field:
# pycuda has no wheel for Jetsons, and is compiled against this one's CUDA.
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
# shellcheck source-path=SCRIPTDIR
source "$here/common.sh"

case ${1:--h} in -*) usage && exit ;; esac
out=$1
[[ ! -e $out || -z $(ls -A "$out") ]] || die "$out is not empty. Name a new folder."
[[ -f $here/../pyproject.toml ]] || die "run this from a checkout of Sunahead."
check_python

platform=$(platform_of "")
packages=(python3-venv)
wanted=(pip "$here/..")
case $platform in
jetson)
    packages+=(python3-dev build-essential nvidia-cuda-dev python3-libnvinfer)
    packages+=(nvidia-l4t-gstreamer gstreamer1.0-tools v4l-utils)
    wanted=(pip "$here/..[jetson]")
    export PATH=/usr/local/cuda/bin:$PATH CUDA_ROOT=/usr/local/cuda
    ;;
raspberry-pi)
    packages+=(python3-picamera2 v4l-utils)
    # picamera2 imports it, and the system's build works only with the system's older numpy.
    wanted+=(simplejpeg)
    ;;
esac

if [[ $platform != other && $(dpkg-query -W -f '${db:Status-Status}\n' "${packages[@]}" 2>&1 | sort -u) != installed ]]; then
    apt-get update
    DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends "${packages[@]}"
fi

work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
"$PYTHON" -m venv "$work/venv" || die "install python3-venv, and run this again."
"$work/venv/bin/python" -m pip wheel --disable-pip-version-check --wheel-dir "$work/wheels" "${wanted[@]}"
mkdir -p "$out"
mv "$work"/wheels/*.whl "$out"
echo "The wheels are in $out."
