#!/bin/bash
# Usage: sudo systemd.sh DIR
#
# Boot a Debian image made by add-to-rootfs.sh in a virtual machine without a network, and check the first
# boot, the installer, the service's sandbox and its watchdog under a real systemd. The guest has the host's
# Debian release, so that the host can make its wheels. With ACCEL=kvm it is not emulated.
# Needs x86-64, debootstrap, qemu-system-x86 and python3-venv. DIR is a new folder, and takes about 4 GB.
set -euo pipefail

checkout=$(cd "$(dirname "$0")/../.." && pwd)
# shellcheck source-path=SCRIPTDIR
source "$checkout/.ci/slow/steps.sh"
work=$(new_folder "$@")
root=$work/root

make_system() {
    debootstrap --variant=minbase --include=systemd-sysv,udev,dbus,python3-venv,linux-image-cloud-amd64 \
        "$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)" "$root" >"$work/debootstrap.log"
    # debootstrap may leave a link to the host's /proc.
    [[ ! -L $root/proc ]] || rm "$root/proc"
    mkdir -p "$root/proc"
    echo "# R36 (release), REVISION: 4.3" >"$root/etc/nv_tegra_release"
}

add_sunahead() {
    local staged=/opt/sunahead/first-boot
    "$checkout/firmware_config/make-wheels.sh" "$work/wheels" >"$work/wheels.log"
    cat >"$work/site.yaml" <<END
version: 1
site: {name: "@HOSTNAME@", latitude: 37.4, longitude: -5.9}
plant: {dc_kw: 500}
camera: {folder: {path: /srv}}
END
    "$checkout/firmware_config/add-to-rootfs.sh" "$root" "$work/wheels" --site "$work/site.yaml"
    # Unpacking the wheels is by far the longest step, so it is done here. The guest does the others again.
    # shellcheck disable=SC2016 # for the inner shell
    unshare --mount chroot "$root" sh -c 'mount -t proc proc /proc && mount -t sysfs -o ro sys /sys && "$@"' - \
        "$staged/firmware_config/install.sh" --wheels "$staged/wheels"
    rm "$root/opt/sunahead/current"
    cp -R "$root$staged" "$root/opt/update"
}

add_checks() {
    local units=$root/etc/systemd/system
    cp "$checkout"/.ci/slow/{steps,in_guest}.sh "$root/opt/"
    mkdir -p "$units/sunahead.service.d"
    printf '[Service]\nTimeoutStartSec=1800\n' >"$units/sunahead.service.d/slow.conf"
    cat >"$units/check.service" <<END
[Unit]
Wants=multi-user.target
After=multi-user.target sunahead-first-boot.service
SuccessAction=poweroff-force
FailureAction=poweroff-force
[Service]
Type=oneshot
ExecStart=/bin/bash /opt/in_guest.sh
StandardOutput=tty
TTYPath=/dev/ttyS0
END
}

boot() {
    mkfs.ext4 -q -d "$root" "$work/disk" 4G
    timeout 2h qemu-system-x86_64 -accel "${ACCEL:-tcg}" -cpu Nehalem -m 2G -nic none -no-reboot \
        -display none -monitor none -serial "file:$work/console.log" \
        -drive "file=$work/disk,format=raw,if=virtio" -kernel "$root/vmlinuz" -initrd "$root/initrd.img" \
        -append "root=/dev/vda rw console=ttyS0 quiet panic=-1 systemd.unit=check.service systemd.mask=serial-getty@ttyS0.service"
}

make_system
add_sunahead
add_checks
boot
grep -aE '^(ok|FAIL)  ' "$work/console.log"
grep -a 'Steps that failed: 0' "$work/console.log" || { echo "See $work/console.log." && exit 1; }
