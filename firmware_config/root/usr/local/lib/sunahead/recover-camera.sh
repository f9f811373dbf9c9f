#!/bin/bash
# Restart nvargus-daemon for a stuck camera. Some sensor drivers recover only at a reboot, so the fifth
# call within an hour reboots, if the device has been up for a day. The argument is a root, for tests.
set -euo pipefail

root=${1:-}
calls=$root/run/sunahead-camera-recovery
uptime_s=$(cut -d. -f1 "$root/proc/uptime") # unlike the clock, it never steps

rm -f "$root/run/sunahead/camera-stuck"
echo "$uptime_s" >>"$calls"
recent=$(awk -v since=$((uptime_s - 3600)) '$1 > since' "$calls" | wc -l)
if ((recent >= 5 && uptime_s >= 86400)); then
    echo "Restarting nvargus-daemon has not helped. Rebooting."
    systemctl reboot
else
    echo "Restarting nvargus-daemon."
    systemctl restart nvargus-daemon.service
fi
