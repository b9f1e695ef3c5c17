# shellcheck shell=bash
# Sourced by make-fixture and test-upgrade.

# wedge BINARY: has a build of format 1 fill its journal so that it cannot mount the cache again.
# It uses the empty folders origin, cache and mnt, on a tmpfs for the sake of the large xattrs,
# and leaves in `shown` the files that were written.
wedge() {
    local options=cache=$PWD/cache,log=$PWD/log,size=64M,journal_size=8M,mode=writeback
    mkdir origin/d
    touch origin/d/log
    setfattr -n user.note -v "$(printf %040000d 0)" origin/d origin/d/log
    cp -a origin shown
    timeout 60 "$1" mount "$PWD/origin" mnt -o "$options,writeback_delay=1d"
    echo precious | tee shown/d/synced | timeout 60 dd of=mnt/d/synced conv=fsync status=none
    # Each change logs a whole xattr again, until the journal overflows with the file still dirty.
    timeout 120 python3 - <<'PYTHON'
import os

os.listxattr("mnt/d")
with open("mnt/d/log", "ab", 0) as log, open("shown/d/log", "ab", 0) as copy:
    for turn in range(1000):
        if turn < 200:
            log.write(b"line\n")
            copy.write(b"line\n")
        os.utime("mnt/d")
PYTHON
    timeout 60 "$1" umount --keep-dirty mnt || true
    if timeout 60 "$1" mount "$PWD/origin" mnt -o "$options"; then
        timeout 60 "$1" umount --keep-dirty mnt
        echo "$1 has not wedged the cache" >&2
        return 1
    fi
}
