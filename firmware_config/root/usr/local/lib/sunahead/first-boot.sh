#!/bin/bash
# Finish what add-to-rootfs.sh began: all that must differ between devices flashed from one image, and
# the installation itself. If it is interrupted, the next boot runs it again. The argument is a root, for tests.
set -euo pipefail
shopt -s nullglob

root=${1:-}
staged=$root/opt/sunahead/first-boot

# The module's serial number is printed on its label, so the name can be read off the device.
serial_file=$root/proc/device-tree/serial-number
[[ -r $serial_file ]] || serial_file=$root/etc/machine-id
name=sunahead-$(tr -cd '[:alnum:]' <"$serial_file" | tr '[:upper:]' '[:lower:]' | tail -c 6)
echo "$name" >"$root/etc/hostname"
touch "$root/etc/hosts"
sed -i '/^127\.0\.1\.1[[:space:]]/d' "$root/etc/hosts"
printf '127.0.1.1\t%s\n' "$name" >>"$root/etc/hosts"
[[ -n $root ]] || hostname "$name"

if [[ -f $root/etc/ssh/sshd_config ]]; then
    ssh-keygen -A -f "$root/" # only the keys that are missing
    [[ -n $root ]] || systemctl restart --no-block ssh.service || true
fi

for file in "$root"/boot/sunahead/*; do
    [[ -f $file && ! -e $root/etc/sunahead/${file##*/} ]] || continue
    if [[ $file == */site.yaml ]]; then
        LC_ALL=C sed -i "s/@HOSTNAME@/$name/g" "$file"
    fi
    mv "$file" "$root/etc/sunahead/"
    chmod a+r "$root/etc/sunahead/${file##*/}" # install.sh closes *.password again
done

"$staged/firmware_config/install.sh" --root "$root" --wheels "$staged/wheels"
rm -r "$staged"
