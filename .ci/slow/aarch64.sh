#!/bin/bash
# Usage: aarch64.sh DIR
#
# Run the device package as JetPack 6.2 would: on aarch64 with Python 3.10 and its wheels, and with 4 of 12
# cores offline, as in an AGX Orin's default power mode. The processor is emulated, and there is no GPU.
# Needs qemu-user-static, micromamba and pip. DIR is a new folder, and takes about 1 GB.
set -euo pipefail

checkout=$(cd "$(dirname "$0")/../.." && pwd)
# shellcheck source-path=SCRIPTDIR
source "$checkout/.ci/slow/steps.sh"
work=$(new_folder "$@")
prefix=$work/python
sysroot=$prefix/aarch64-conda-linux-gnu/sysroot

install_device_package() {
    local platforms=(--platform manylinux2014_aarch64) glibc
    for glibc in {17..34}; do
        platforms+=(--platform "manylinux_2_${glibc}_aarch64")
    done
    CONDA_OVERRIDE_GLIBC=2.34 micromamba create --quiet --yes --prefix "$prefix" --platform linux-aarch64 \
        --channel conda-forge python=3.10 libstdcxx sysroot_linux-aarch64=2.34
    python3 -m pip wheel --quiet --no-deps --wheel-dir "$work" "$checkout"
    python3 -m pip install --quiet --no-compile --target "$prefix/lib/python3.10/site-packages" \
        --python-version 3.10 --only-binary=:all: "${platforms[@]}" "$work"/sunahead-*.whl
    # Child processes start through this too, so the kernel need not know of qemu.
    cat >"$prefix/bin/emulated" <<END
#!/bin/sh
exec qemu-aarch64-static -cpu neoverse-n1 -L "$sysroot" -E "LD_LIBRARY_PATH=$prefix/lib:/lib64" \\
    -0 "$prefix/bin/emulated" "$prefix/bin/python3.10" "\$@"
END
    chmod +x "$prefix/bin/emulated"
}

# qemu looks for every file in the sysroot first, so these hide the host's.
describe_orin() {
    local cpus=$sysroot/sys/devices/system/cpu core first
    mkdir -p "$cpus"/cpu{0..11}/cpufreq "$sysroot/proc"
    echo 255 >"$cpus/kernel_max"
    echo 0-11 | tee "$cpus/possible" >"$cpus/present"
    echo 0-7 >"$cpus/online"
    for core in {0..11}; do
        echo $((core < 8)) >"$cpus/cpu$core/online"
        # Cores are sorted by frequency, so offline ones do harm only if theirs is no lower than the others'.
        echo 115200 >"$cpus/cpu$core/cpufreq/cpuinfo_min_freq"
        echo 2201600 >"$cpus/cpu$core/cpufreq/cpuinfo_max_freq"
        ((core < 8)) || continue
        first=$((core / 4 * 4))
        mkdir "$cpus/cpu$core/topology"
        echo 0 >"$cpus/cpu$core/topology/physical_package_id"
        echo 0-7 >"$cpus/cpu$core/topology/core_siblings_list"
        echo "$first-$((first + 3))" >"$cpus/cpu$core/topology/cluster_cpus_list"
        printf '%s\t: %s\n' processor "$core" BogoMIPS 62.50 Features "fp asimd aes crc32 atomics asimddp" \
            "CPU implementer" 0x41 "CPU architecture" 8 "CPU variant" 0x0 "CPU part" 0xd42 "CPU revision" 1
        echo
    done >"$sysroot/proc/cpuinfo"
}

# If this stops failing, either ONNX Runtime is mended or the description above no longer provokes it.
plain_import_aborts() {
    local status=0
    "$prefix/bin/emulated" -c "import onnxruntime" || status=$?
    ((status == 128 + 6))
}

install_device_package
describe_orin
cd "$work"
ulimit -c 0
export OPENBLAS_NUM_THREADS=1
step "a plain import of ONNX Runtime aborts" plain_import_aborts
step "the shipped model matches its references and forecasts" "$prefix/bin/emulated" "$checkout/.ci/slow/forecast.py"
finish
