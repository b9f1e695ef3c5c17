# shellcheck shell=bash
# For the parts that follow a page of the manual, block by block, as its reader would.
#
# The reader is the user `admin`, who may use sudo and has a checkout. The guest has no compiler,
# so scripts/build-deb packages the binary under test. /ssd is a disk of its own.

built=/opt/fcache

as_reader() {
    timeout 900 runuser -u admin -- env -i --chdir /home/admin/fcache HOME=/home/admin \
        PATH=/usr/local/bin:/usr/bin FCACHE=$built DPKG_DEB_COMPRESSOR_TYPE=none "$@"
}

# follow PAGE: sets the machine up, and has the part fail if it leaves out a block of PAGE.
follow() {
    page=$1 blocks=$(mktemp -d) blocks_run=0
    scripts/service/list-blocks "$page" "$blocks" >"$blocks/headings"
    mapfile -t headings <"$blocks/headings"

    useradd --create-home --shell /bin/bash admin
    printf '%s\n' 'admin ALL=(ALL) NOPASSWD: ALL' 'Defaults !fqdn' >/etc/sudoers.d/admin
    mkdir /home/admin/fcache
    cp -r Cargo.toml LICENSE-* README.md docs scripts /home/admin/fcache
    chown -R admin: /home/admin /export
    # Only what the reader installs may be found.
    mv /usr/local/bin/fcache $built
    rm /sbin/{mount,umount,mount.fuse}.fcache
    trap leave EXIT

    # Like most servers, this one gives root no rights.
    exportfs -o rw,root_squash,no_subtree_check,fsid=1 '*:/export'
    truncate -s 3G /var/tmp/ssd.img
    mkfs.ext4 -q /var/tmp/ssd.img
    use_fstab <<<'/var/tmp/ssd.img /ssd ext4 loop,nofail 0 0'
    mount /ssd
}

leave() {
    local status=$?
    set +e
    umount --all --force --lazy --types fuse.fcache,fuse.sshfs
    dpkg --purge fcache >/dev/null 2>&1
    mv $built /usr/local/bin/fcache
    /usr/local/bin/fcache setup >/dev/null
    userdel --force admin
    chown root: /export
    exportfs -r
    rm /var/tmp/ssd.img /etc/sudoers.d/admin
    ((status != 0 || blocks_run == ${#headings[@]})) ||
        fail "$page: a block under '${headings[blocks_run]}' was not run"
    exit "$status"
}

# block HEADING: takes the page's next block, which must stand under HEADING. Lines for fstab are
# added to it. Commands must each succeed, and `printed` then searches their output.
block() {
    [[ ${headings[blocks_run]:-} == "$1" ]] ||
        fail "$page: the next block is under '${headings[blocks_run]:-nothing}', not '$1'"
    local file=$blocks/$((++blocks_run)) line
    if [[ -e $file.fstab ]]; then
        cat "$file.fstab" >>/etc/fstab
        return
    fi
    : >"$blocks/output"
    while read -r line; do
        echo "  \$ $line"
        as_reader bash -o pipefail -c "$line" </dev/null >"$blocks/last" 2>&1 ||
            fail "$(<"$blocks/last")"$'\n'"$page: that command failed"
        tee -a "$blocks/output" <"$blocks/last" | sed 's/^/    /'
    done <"$file.sh"
}

# printed PATTERN
printed() {
    grep -qE -- "$1" "$blocks/output" || fail "$page: the block did not print '$1'"
}

# figure MNT KEY
figure() {
    getfattr --absolute-names --only-values -n user.fcache.status "$1" | grep -oP "(^| )$2=\K\S+"
}

# holds MNT KEY VALUE
holds() {
    [[ $(figure "$1" "$2") == "$3" ]] || fail "$2 of $1 is $(figure "$1" "$2"), not $3"
}
