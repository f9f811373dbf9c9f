#!/bin/bash
# The checks of systemd.sh, run inside its virtual machine once the first boot is over.
# shellcheck disable=SC2317 # the functions are called through `step`
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/steps.sh"

show() {
    systemctl show --value --property "$1" sunahead.service
}

eventually() {
    for _ in {1..180}; do
        "$@" && return
        sleep 10
    done
    false
}

logged() {
    journalctl --quiet --unit sunahead.service | grep -q "$1"
}

first_boot_is_done() {
    [[ ! -e /opt/sunahead/first-boot ]] && grep -q "name: \"$(hostname)\"" /etc/sunahead/site.yaml
}

is_confined() {
    local pid
    pid=$(show MainPID)
    [[ $(stat --format %U "/proc/$pid") == sunahead ]] && grep -q '^Seccomp:.2' "/proc/$pid/status" &&
        ! touch "/proc/$pid/root/etc/written" && touch "/proc/$pid/root/var/lib/sunahead/written"
}

runs_as_other_than() {
    [[ $(show ActiveState) == active && $(show MainPID) != "$1" ]]
}

watchdog_revives_it() {
    local pid
    pid=$(show MainPID)
    ((pid > 0)) && kill -STOP "$pid" && eventually runs_as_other_than "$pid" && logged "Watchdog timeout"
}

installing_again_restarts_nothing() {
    local pid
    pid=$(show MainPID)
    /opt/update/firmware_config/install.sh --wheels /opt/update/wheels && ((pid > 0 && pid == $(show MainPID)))
}

stops_cleanly() {
    systemctl stop sunahead.service && [[ $(show Result) == success && $(show ExecMainStatus) == 0 ]]
}

systemctl --version | head -1
step "the first boot names the device and installs Sunahead" first_boot_is_done
step "the service tells systemd that it is ready" systemctl is-active --quiet sunahead.service
step "it issues a forecast" eventually logged "Forecast for"
step "it runs as its own user, and writes only to its own folder" is_confined
step "installing again restarts nothing" installing_again_restarts_nothing
step "the watchdog replaces a service that stands still" watchdog_revives_it
step "it stops cleanly" stops_cleanly
journalctl --no-pager --lines 80 --unit sunahead-first-boot.service --unit sunahead.service
finish
