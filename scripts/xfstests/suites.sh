# shellcheck shell=bash
# Sourced by test-pjdfstest and test-xfstests: the clones, the modes, and the sandbox of a run.

suites=${FCACHE_SUITES:-${XDG_CACHE_HOME:-$HOME/.cache}/fcache-suites}
modes=({writethrough,writearound,writeback,'writeback,exclusive'}{'',',journal=data'})

fail() {
    echo "$*" >&2
    exit 1
}

check_mode() {
    [[ " ${modes[*]} " == *" $1 "* ]] || fail "$0: there is no mode '$1'; choose from: ${modes[*]}"
}

# need_suite NAME URL COMMIT BUILT_FILE...
# Sets suite to the folder of the clone.
need_suite() {
    local file
    suite=$(realpath -m "$suites/$1")
    if [[ ! -d $suite ]]; then
        need_packages ca-certificates git
        echo "Cloning $2 into $suite" >&2
        rm -rf "$suite.part"
        git clone --quiet --no-checkout "$2" "$suite.part"
        git -C "$suite.part" checkout --quiet --detach "$3"
        mv "$suite.part" "$suite"
    fi
    [[ $(git -C "$suite" rev-parse HEAD) == "$3" ]] ||
        fail "$suite is not at commit $3. Check that out, or remove the folder."
    for file in "${@:4}"; do
        [[ -e $suite/$file ]] ||
            fail "$suite is not built: it has no $file. Build it as its README says, and run this again."
    done
}

# sandboxed SECONDS ARGUMENT...
# Runs the calling script again as root, with SUITE_SCRATCH set. The namespaces take its mounts,
# loop devices and daemons with them, however it ends. The status is 137 if the time ran out.
sandboxed() {
    local scratch status=0
    scratch=$(mktemp -d "${TMPDIR:-/var/tmp}/fcache-suite-XXXXXX")
    # Without a trap, an interrupt would end this shell before it has removed the scratch folder.
    trap : INT
    as_root env "SUITE_SCRATCH=$scratch" "SUITE_CLONE=$suite" "FCACHE=$(realpath "$FCACHE")" \
        "FCACHE_STATE_DIR=$scratch/state" \
        timeout --foreground --signal=KILL "$1" \
        unshare --mount --net --pid --ipc --kill-child --mount-proc \
        "$0" "${@:2}" </dev/null || status=$?
    as_root rm -rf "$scratch"
    return "$status"
}

# Puts the suite, the scratch folder and the binary under /run, where every user can reach them.
enter_sandbox() {
    umask 022
    export LC_ALL=C PATH=/run/bin:/usr/sbin:/usr/bin:/sbin:/bin
    unset TMPDIR
    # Any of the three may lie under /run or /tmp, so the new /run is filled before it covers those.
    local run=$SUITE_SCRATCH/run
    mkdir "$run"
    mount -n -t tmpfs -o mode=755 tmpfs "$run"
    mkdir "$run"/{bin,suite,upper,work,scratch}
    touch "$run/bin/fcache"
    mount -n --bind -o ro "$FCACHE" "$run/bin/fcache"
    # xfstests writes into its own tree.
    mount -n -t overlay -o "lowerdir=$SUITE_CLONE,upperdir=$run/upper,workdir=$run/work" overlay "$run/suite"
    mount -n --bind "$SUITE_SCRATCH" "$run/scratch"
    mount -n --move "$run" /run
    mount -n -t tmpfs tmpfs /tmp
    chmod 755 /run/scratch
    cd /run || exit
}

# make_origin NAME ext4|xfs
# Makes /run/NAME/disk/origin on a new filesystem, and the folders for its mount and its cache.
make_origin() {
    mkdir -p "/run/$1"/{disk,mnt} "/run/scratch/$1.cache"
    truncate -s 16G "/run/scratch/$1.image"
    case $2 in
    ext4) mkfs.ext4 -q -E nodiscard,lazy_journal_init -O ea_inode "/run/scratch/$1.image" ;;
    xfs) mkfs.xfs -q -K "/run/scratch/$1.image" ;;
    esac
    mount -n -o loop "/run/scratch/$1.image" "/run/$1/disk"
    mkdir "/run/$1/disk/origin"
}

# mount_options NAME MODE
mount_options() {
    echo "cache=/run/scratch/$1.cache,log=/run/scratch/$1.log,size=1G,mode=$2"
}

# drain NAME
# Fails unless all work reaches the origin with no rejection and no conflict, and the cache is sound.
drain() {
    local stats mnt=/run/$1/mnt
    if ! timeout 600 fcache flush "$mnt"; then
        timeout 10 fcache status "$mnt" | head -n 20
        timeout 10 fcache rejected "$mnt" | head -n 5
        return 1
    fi
    stats=$(timeout 10 fcache status --json "$mnt") || return
    timeout 60 fcache umount "$mnt" || return
    if ! grep -qE '"conflicts": ?0\b' <<<"$stats" || ! grep -qE '"cache_state": ?"ok"' <<<"$stats"; then
        echo "a conflict, or a cache that is out of use: $stats"
        return 1
    fi
    fcache check "/run/scratch/$1.cache" >/tmp/checked 2>&1 || ! cat /tmp/checked
}
