# shellcheck shell=bash
# What the slow checks share. A step that fails does not stop the others, since a run takes so long.

failed=0

# Make the folder $1, which must be new, and print its full path.
new_folder() {
    if (($# != 1)) || [[ $1 == -* || -e $1 ]]; then
        sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$0" >&2
        return 1
    fi
    mkdir -p "$1" && realpath "$1"
}

# Run the command from $2 on, and report on it under the title $1.
step() {
    if "${@:2}"; then
        echo "ok    $1"
    else
        echo "FAIL  $1"
        failed=$((failed + 1))
    fi
}

finish() {
    echo "Steps that failed: $failed"
    ((failed == 0))
}
