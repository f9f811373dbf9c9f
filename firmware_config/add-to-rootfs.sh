#!/bin/bash
# Usage: sudo add-to-rootfs.sh ROOTFS WHEELS [--site FILE] [--ntp HOST]
#
# Add Sunahead to a Jetson root file system (Linux_for_Tegra/rootfs) after apply_binaries.sh and before
# flashing. WHEELS is a folder made by make-wheels.sh. Nothing in ROOTFS is run, so this works on a PC.
# At its first boot each device takes a name and SSH keys of its own, and installs Sunahead offline.
#
#   --site FILE   The site file for every device. @HOSTNAME@ in it becomes the device's name.
#   --ntp HOST    The plant's time server.
set -euo pipefail
shopt -s nullglob
umask 022

here=$(cd "$(dirname "$0")" && pwd)
# shellcheck source-path=SCRIPTDIR
source "$here/common.sh"

case ${1:--h} in -*) usage && exit ;; esac
(($# >= 2)) || die "name the root file system and the folder of wheels. See --help."
rootfs=$(realpath -m "$1") wheels=$2 site="" ntp=""
shift 2
while (($#)); do
    [[ $1 =~ ^--(site|ntp)$ && $# -gt 1 ]] || die "$1 is not an option with its value. See --help."
    printf -v "${1#--}" %s "$2"
    shift 2
done

# It deletes keys, so it must never be pointed at a system in use.
[[ $rootfs != / && ! -d $rootfs/run/systemd/system ]] || die "$rootfs is a running system. Use install.sh there."
[[ -f $rootfs/etc/nv_tegra_release ]] || die "$rootfs is not a Jetson root file system. Run apply_binaries.sh first."
[[ -w $rootfs/etc ]] || die "you may not write to $rootfs. Put sudo before this."
[[ -z $site || -f $site ]] || die "$site does not exist."
sunahead_wheel_in "$wheels" >/dev/null

"$here/install.sh" --root "$rootfs" --files-only --ntp "$ntp"
staged=$rootfs/opt/sunahead/first-boot
rm -rf "$staged"
mkdir -p "$staged" "$rootfs/boot/sunahead"
cp -R "$here" "$staged/firmware_config"
cp -RL "$wheels" "$staged/wheels"
[[ -z $site ]] || install -m 644 "$site" "$rootfs/boot/sunahead/site.yaml"
systemctl --root "$rootfs" --quiet enable sunahead-first-boot.service

# What identifies a device is made on that device.
rm -f "$rootfs"/etc/ssh/ssh_host_* "$rootfs/var/lib/dbus/machine-id" "$rootfs/etc/machine-id"
touch "$rootfs/etc/machine-id"
echo "$rootfs is ready to flash."
