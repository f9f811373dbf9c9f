#!/bin/bash
# Usage: sudo install.sh [OPTION...]
#
# Install or update Sunahead on JetPack 6.2 or 7.2, Raspberry Pi OS, or another Linux with systemd.
# Running it again is safe. It never touches the site file, and it leaves the running release in place
# unless the new one can make a forecast with that file and starts.
#
#   --wheels DIR   Install without the internet, from a folder made by make-wheels.sh.
#                  Debian packages in DIR/debs are installed first.
#   --ntp HOST     The plant's time server.
#   --role ROLE    forecaster, or camera-head for a device that only offers its camera to another.
#                  Default: as before, or forecaster.
#   --rollback     Return to the release before this one, and do nothing else.
#   --root DIR     Install below DIR, to see what would be installed.
#   --files-only   Leave the Python environment out, as for an image of another architecture.
set -euo pipefail
shopt -s nullglob
umask 022

here=$(cd "$(dirname "$0")" && pwd)
# shellcheck source-path=SCRIPTDIR
source "$here/common.sh"

root="" wheels="" ntp="" role="" action=install
while (($#)); do
    case $1 in
    --root | --wheels | --ntp | --role)
        (($# > 1)) || die "$1 needs a value. See --help."
        printf -v "${1#--}" %s "$2"
        shift
        ;;
    --rollback | --files-only) action=${1#--} ;;
    -h | --help) usage && exit ;;
    *) die "$1 is not an option. See --help." ;;
    esac
    shift
done
[[ $role =~ ^(|forecaster|camera-head)$ ]] || die "--role is forecaster or camera-head."
[[ $ntp =~ ^[A-Za-z0-9.:-]*$ ]] || die "--ntp takes one host name or address."
[[ -n $root || $EUID == 0 ]] || die "this changes the system. Put sudo before it."
[[ -z $root ]] || root=$(realpath -m "$root")
root=${root%/}
home=$root/opt/sunahead
site=$root/etc/sunahead/site.yaml
recovery=sunahead-camera-recovery.path

masked() {
    [[ $(readlink "$root/etc/systemd/system/$1") == /dev/null ]]
}

booted() {
    [[ -d $root/run/systemd/system ]]
}

# Write standard input to the path $1 below the root, with mode $2, unless it is there already.
put() {
    local target=$root$1
    mkdir -p "${target%/*}"
    install -m "${2:-644}" /dev/null "$target.new"
    cat >"$target.new"
    if cmp -s "$target.new" "$target"; then
        rm "$target.new"
    else
        mv "$target.new" "$target"
        echo "Wrote $1"
        changed=yes
    fi
}

install_files() {
    local file head=/etc/systemd/system/sunahead.service.d/camera-head.conf
    while IFS= read -r file; do
        put "${file#"$here/root"}" "$([[ $file == *.sh ]] && echo 755)" <"$file"
    done < <(find "$here/root" -type f | sort)
    if [[ -n $ntp && -d $root/etc/chrony ]]; then
        put /etc/chrony/sources.d/sunahead.sources <<<"server $ntp iburst"
    elif [[ -n $ntp ]]; then
        put /etc/systemd/timesyncd.conf.d/sunahead-server.conf <<<$'[Time]\nNTP='"$ntp"
    fi
    if [[ $role == camera-head ]]; then
        put "$head" <"$here/camera-head.conf"
    elif [[ $role == forecaster && -f $root$head ]]; then
        rm "$root$head"
        changed=yes
    fi
    mkdir -p "$root/etc/sunahead" "$root/usr/local/bin"
    # Made on the device, so that no two devices from one image share it.
    if [[ $action == install && -f $root$head && ! -f $root/etc/sunahead/head.password ]]; then
        put /etc/sunahead/head.password 640 < <(od -An -N12 -tx1 /dev/urandom | tr -d ' ')
    fi
    ln -sfn ../../../opt/sunahead/current/bin/sunahead "$root/usr/local/bin/sunahead"
    if [[ $EUID == 0 ]]; then
        systemd-sysusers --root "$root/" sunahead.conf
        # An image gets this at its first boot. Before version 246, as on an Ubuntu 20.04 flashing PC,
        # systemd-tmpfiles looks the user up on the PC and not in the image, and fails.
        [[ $action == files-only ]] || systemd-tmpfiles --root "$root/" --create sunahead.conf
    fi
    systemctl --root "$root/" --quiet enable sunahead.service
    masked "$recovery" || systemctl --root "$root/" --quiet enable "$recovery"
}

# Each set of wheels gets an environment of its own, named in `release`.
install_release() {
    local wheel debs=("$wheels"/debs/*.deb) pips=("$wheels"/pip-*.whl) others=()
    wheel=$(sunahead_wheel_in "$wheels")
    release=releases/$(basename "$wheel" | cut -d- -f2)
    release+=-$({ "$PYTHON" -V && (cd "$wheels" && printf '%s\n' *.whl) && cat "$wheel"; } | sha256sum | cut -c1-8)
    if ((${#debs[@]})) && [[ -z $root ]]; then
        DEBIAN_FRONTEND=noninteractive dpkg --install --skip-same-version --refuse-downgrade "${debs[@]}"
    fi
    [[ ! -f $home/$release/complete ]] || return 0
    echo "Installing $release, which takes a few minutes."
    for wheel in "$wheels"/*.whl; do
        [[ $wheel == "${pips[0]}" ]] || others+=("$wheel")
    done
    # pip runs from its wheel, since a freshly flashed system has none. --ignore-installed keeps the system's
    # scipy and pandas, which are built for another numpy, from standing in for ours.
    "$PYTHON" -m venv --clear --without-pip --system-site-packages "$home/$release"
    "$home/$release/bin/python" "${pips[0]}/pip" --isolated install --quiet --no-index --no-cache-dir \
        --disable-pip-version-check --no-warn-conflicts --ignore-installed "${others[@]}" ||
        die "the wheels in $wheels do not fit this system. Run make-wheels.sh on one like it."
    # pandas tries these two if the system has them. Built for another numpy, they print pages of tracebacks.
    echo "import sys; sys.modules.update(numexpr=None, bottleneck=None)" \
        >"$(echo "$home/$release"/lib/python3*/site-packages)/sunahead-hides.pth"
    [[ -n $root ]] || sync --file-system "$home" # a power cut must not leave half a release marked complete
    touch "$home/$release/complete"
}

# Only a forecast shows that the native libraries run here. A first install makes it for a made-up site,
# so that a mistake in a site file that is already there does not stop it.
check_release() {
    local run=("$home/$release/bin/sunahead") checked=$site
    [[ -n $root ]] || run=(runuser -u sunahead -- "${run[@]}")
    if [[ ! -f $site || ! -L $home/current ]]; then
        checked=$home/$release/check.yaml
        printf 'version: 1\nsite: {name: check, latitude: 0, longitude: 0}\n' >"$checked"
    fi
    (cd / && "${run[@]}" doctor --site "$checked" --only forecast) ||
        die "$release fails on this device, so it was not switched to."
}

point() {
    ln -sfn "$2" "$home/$1.new"
    mv -T "$home/$1.new" "$home/$1"
}

# With Type=notify this returns when the service is ready, or has failed.
restart() {
    ! booted || systemctl restart sunahead.service
}

switch_to() {
    local before
    before=$(readlink "$home/current" || true)
    point current "$1"
    if ! restart; then
        [[ -n $before ]] || die "the service does not start. See: journalctl -u sunahead"
        point current "$before"
        restart || true
        die "the service does not start with $1, so $before is back. See: journalctl -u sunahead"
    fi
    [[ -z $before ]] || point previous "$before"
}

remove_old_releases() {
    local folder
    for folder in "$home"/releases/*; do
        [[ $folder -ef $home/current || $folder -ef $home/previous ]] || rm -r "$folder"
    done
}

apply_system_settings() {
    systemctl daemon-reload
    systemctl try-restart systemd-journald.service systemd-timesyncd.service chrony.service rsyslog.service 2>/dev/null || true
    masked "$recovery" || systemctl start "$recovery"
    timedatectl set-ntp true || echo "Warning: no time daemon is installed. Install systemd-timesyncd." >&2
}

if [[ $action == rollback ]]; then
    [[ -L $home/previous ]] || die "there is no earlier release to return to."
    switch_to "$(readlink "$home/previous")"
    echo "Sunahead is back at $(readlink "$home/current")."
    exit
fi

platform=$(platform_of "$root")
changed=""
if [[ $action == files-only ]]; then
    install_files
    exit
fi

check_python
if [[ -z $wheels ]]; then
    wheels=$(mktemp -d)
    trap 'rm -r "$wheels"' EXIT
    "$here/make-wheels.sh" "$wheels"
fi
install_release
install_files
if [[ -n $changed ]] && booted; then
    apply_system_settings
fi
if [[ $(readlink "$home/current") != "$release" ]]; then
    check_release
    switch_to "$release"
elif [[ -n $changed ]]; then
    restart
fi
remove_old_releases

case $platform in
jetson) needed="tensorrt, pycuda" without="Models will run on the CPU" ;;
raspberry-pi) needed=picamera2 without="The camera port will not work" ;;
esac
if [[ $platform != other ]] && ! "$home/current/bin/python" -I -c "import $needed" 2>/dev/null; then
    echo "Warning: cannot import $needed. $without until install.sh has run with the internet." >&2
fi
echo "Sunahead is installed as $release."
[[ -f $site ]] || echo "Next: sudo sunahead init --out /etc/sunahead/site.yaml"
