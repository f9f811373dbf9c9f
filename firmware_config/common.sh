# shellcheck shell=bash
# What the scripts in this folder share.

die() {
    echo "Error: $*" >&2
    exit 1
}

# The comment at the top of the calling script.
usage() {
    sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$0"
}

# Print jetson, raspberry-pi or other for the system below the root $1.
platform_of() {
    if [[ -f $1/etc/nv_tegra_release ]]; then
        local release
        release=$(sed -n '1s/^# R\([0-9]*\) .*REVISION: \([0-9]*\).*/\1 * 100 + \2/p' "$1/etc/nv_tegra_release")
        # JetPack 6.2 is Jetson Linux 36.4. Earlier ones have too old a TensorRT or Python.
        ((${release:-0} >= 3604)) || die "this Jetson runs a JetPack before 6.2. Flash 6.2 or 7.2."
        echo jetson
    elif [[ -f $1/etc/rpi-issue ]]; then
        echo raspberry-pi
    else
        echo other
    fi
}

# Print the one Sunahead wheel in the folder $1.
sunahead_wheel_in() {
    local found=("$1"/sunahead-*.whl) pips=("$1"/pip-*.whl)
    [[ ${#found[@]} == 1 && -f ${found[0]} && -f ${pips[0]:-} ]] ||
        die "$1 must hold one Sunahead wheel, pip and the dependencies. make-wheels.sh makes such a folder."
    echo "${found[0]}"
}

# JetPack and Raspberry Pi OS install TensorRT and picamera2 for the system's interpreter only.
PYTHON=${PYTHON:-/usr/bin/python3}

check_python() {
    "$PYTHON" -c 'import sys; sys.exit(sys.version_info < (3, 10) or sys.maxsize < 2**32)' ||
        die "Sunahead needs a 64-bit system with Python 3.10 or later at $PYTHON."
}
