# shellcheck shell=bash
# What the parts of scripts/test-service share.
set -euo pipefail

fail() {
    echo "$*" >&2
    exit 1
}

# await COMMAND...: repeats it until it succeeds.
await() {
    local deadline=$((SECONDS + 120))
    until "$@"; do
        ((SECONDS < deadline)) || fail "still false: $*"
        sleep 1
    done
}

# Reads the table of mounts, since a look at the folder would start an automount.
is_cached() {
    grep -q " $1 fuse.fcache " /proc/self/mounts
}

is_not_cached() {
    ! is_cached "$1"
}

# expect FILE TEXT
expect() {
    [[ $(timeout 120 cat "$1") == "$2" ]] || fail "$1 does not hold '$2'"
}

unit_of() {
    systemd-escape --path --suffix="${2:-mount}" "$1"
}

# Makes standard input the whole of fstab.
use_fstab() {
    cat >/etc/fstab
    systemctl daemon-reload
}

# Stops the mounts of fstab, unmounts those that were made by hand, and empties the folders.
clean_up() {
    local point
    for point in $(tac /etc/fstab | awk '!/^#/ { print $2 }'); do
        systemctl stop "$(unit_of "$point" automount)" 2>/dev/null || true
        systemctl stop "$(unit_of "$point")"
    done
    use_fstab </dev/null
    umount --all --types fuse.fcache
    umount --all --types nfs,nfs4,cifs
    find /export /home /sets /slow /ssd /mnt -mindepth 1 -delete
    rm -rf /var/lib/fcache
}
