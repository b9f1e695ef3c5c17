"""The everyday work. A step that loops over cases keeps each from affecting the next."""

import fcntl
import mmap
import os
import stat
import unicodedata
from collections.abc import Callable
from pathlib import Path

from .filesystems import Feature
from .machine import SECOND_GROUP, USER, call
from .work import BIG, LONG_AGO, Step, Work, bytes_of, step

Name = str | Path
TREE = ("tree/a", "tree/sub/b", "tree/sub/deep/c", "tree/empty/")


def read(name: Name) -> bytes:
    return Path(name).read_bytes()


def write(name: Name, data: bytes = b"new", how: str = "wb") -> None:
    with open(name, how) as file:
        file.write(data)


def append(name: Name, data: bytes = b"more") -> None:
    write(name, data, "ab")


def create(name: Name) -> None:
    write(name, b"created", "xb")


def overwrite(name: Name, offset: int = 0, data: bytes = b"edit") -> None:
    with open(name, "r+b") as file:
        file.seek(offset)
        file.write(data)


def sync(name: Name) -> None:
    descriptor = os.open(name, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def names(folder: Name = ".") -> list[str]:
    return sorted(os.listdir(folder))


def mode(name: Name) -> str:
    return stat.filemode(os.lstat(name).st_mode)


def owner(name: Name) -> tuple[int, int]:
    status = os.lstat(name)
    return status.st_uid, status.st_gid


def inode(name: Name) -> tuple[int, int]:
    status = os.lstat(name)
    return status.st_dev, status.st_ino


def same_inode(first: Name, second: Name) -> bool:
    return inode(first) == inode(second)


# Editing


@step("old", "big")
def read_what_is_there(w: Work) -> None:
    w.see(names())
    w.see(read("old"))
    with open("big", "rb") as file:
        w.see(os.pread(file.fileno(), 5000, 262_000))
        w.see(os.pread(file.fileno(), 5000, BIG - 10))


@step()
def write_new_files(w: Work) -> None:
    write("empty", b"")
    write("small")
    write("large", bytes_of("large", BIG))
    sync("large")
    sync(".")
    w.see(read("large"))


@step("old", "big")
def edit_in_place(w: Work) -> None:
    write("old", b"shorter")
    overwrite("big", 262_142)
    w.see(read("big"))


@step("old")
def save_by_rename(w: Work) -> None:
    for version in (b"first", b"second"):
        write(".old.tmp", version)
        sync(".old.tmp")
        os.rename(".old.tmp", "old")
        w.see(read("old"))


@step("old")
def save_with_a_backup(w: Work) -> None:
    write(".old.swp")
    # vim tries the folder with this name.
    create("4913")
    os.unlink("4913")
    os.rename("old", "old~")
    write("old", b"saved")
    sync("old")
    w.see(read("old~"))
    os.unlink("old~")
    os.unlink(".old.swp")


@step("old")
def edit_again_after_write_back(w: Work) -> None:
    write("new")
    append("old")
    w.drain()
    append("new")
    overwrite("old")
    w.see(read("new"))
    w.see(read("old"))


@step()
def rename_and_remove_after_write_back(w: Work) -> None:
    for name in ("moved", "replaced", "removed"):
        write(name, name.encode())
    w.drain()
    os.rename("moved", "replaced")
    os.unlink("removed")
    w.see(read("replaced"))


@step("log")
def append_from_two_descriptors(w: Work) -> None:
    with open("log", "ab", buffering=0) as first, open("log", "ab", buffering=0) as second:
        for file in (first, second, first):
            file.write(b"one line\n")
    w.see(read("log"))


@step()
def shrink_and_grow(w: Work) -> None:
    write("file", bytes_of("file", BIG))
    w.drain()
    with open("file", "r+b") as file:
        file.truncate(1000)
        file.truncate(300_000)
    w.see(read("file"))


@step("cut", "grown", "emptied")
def truncate(w: Work) -> None:
    w.sh("truncate -s 10 cut; truncate -s 5000 grown; : >emptied")
    w.see([os.stat(name).st_size for name in names()])


@step()
def write_a_sparse_file(w: Work) -> None:
    with open("sparse", "wb") as file:
        file.write(b"start")
        file.seek(1_000_000)
        file.write(b"middle")
        file.truncate(1_500_000)
    w.sh("cp --sparse=always sparse copy")


@step("big")
def punch_a_hole(w: Work) -> None:
    w.sh("fallocate --punch-hole --offset 4096 --length 300000 big")


@step()
def preallocate(w: Work) -> None:
    w.sh("fallocate --length 100000 new")
    overwrite("new", 5000)


@step("old")
def write_through_a_mapping(w: Work) -> None:
    with open("old", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[10:16] = b"mapped"
        mapping.flush()
    w.see(read("old"))


@step("old")
def lock(w: Work) -> None:
    with open("old", "r+b") as first, open("old", "r+b") as second:
        fcntl.flock(first, fcntl.LOCK_EX)
        w.attempt(fcntl.flock, second, fcntl.LOCK_EX | fcntl.LOCK_NB)


@step("file", "full/file", "empty/")
def make_mistakes(w: Work) -> None:
    w.attempt(read, "missing")
    w.attempt(write, "missing/file")
    w.attempt(write, "file/file")
    w.attempt(write, "empty")
    w.attempt(create, "file")
    w.attempt(os.mkdir, "file")
    w.attempt(os.rmdir, "full")
    w.attempt(os.rmdir, "file")
    w.attempt(os.unlink, "empty")
    w.attempt(os.rename, "file", "empty")
    w.attempt(os.rename, "empty", "file")
    w.attempt(os.rename, "full", "full/inside")


# Open files


@step("old")
def unlink_an_open_file(w: Work) -> None:
    with open("old", "r+b", buffering=0) as file:
        os.unlink("old")
        w.see(os.path.lexists("old"))
        w.attempt(os.pwrite, file.fileno(), b"still here", 95)
        w.attempt(os.pread, file.fileno(), 200, 0)


@step()
def unlink_an_open_new_file(w: Work) -> None:
    with open("scratch", "w+b", buffering=0) as file:
        file.write(b"before")
        os.unlink("scratch")
        w.attempt(file.write, b" and after")
        w.attempt(os.pread, file.fileno(), 200, 0)


@step("old")
def rename_over_an_open_file(w: Work) -> None:
    with open("old", "rb", buffering=0) as file:
        write("draft")
        os.rename("draft", "old")
        w.attempt(os.pread, file.fileno(), 200, 0)
        w.see(read("old"))


@step("log")
def rotate_an_open_log(w: Work) -> None:
    with open("log", "ab", buffering=0) as file:
        file.write(b"before")
        os.rename("log", "log.1")
        write("log")
        file.write(b"after")
    w.see(read("log.1"))


# Moving and removing


@step("a", "b", "c", "sub/")
def rename_files(w: Work) -> None:
    os.rename("a", "renamed")
    os.rename("b", "sub/b")
    os.rename("c", "renamed")
    w.see(names())


@step("a", "b")
def swap_two_files(w: Work) -> None:
    append("a")
    os.rename("a", "spare")
    os.rename("b", "a")
    os.rename("spare", "b")
    w.see(read("b"))


@step("a", "b", "c")
def move_without_replacing(w: Work) -> None:
    w.sh("mv -n a b || :; mv -n c d")


@step(*TREE, "into/")
def rename_a_directory(w: Work) -> None:
    append("tree/sub/b")
    os.rename("tree", "into/moved")
    append("into/moved/a")
    w.see(read("into/moved/sub/b"))


@step("empty/", "full/file")
def rename_a_new_directory(w: Work) -> None:
    os.makedirs("new/sub")
    write("new/sub/file")
    os.rename("new", "renamed")
    w.attempt(os.rename, "renamed", "empty")


@step("full/file")
def rename_over_a_full_directory(w: Work) -> None:
    os.mkdir("new")
    w.attempt(os.rename, "new", "full")


@step(*TREE)
def move_a_directory(w: Work) -> None:
    w.sh("mv tree moved")


@step("old", "far/")
def rename_far(w: Work) -> None:
    write("new")
    os.mkdir("folder")
    for name in ("old", "new", "folder"):
        w.attempt(os.rename, name, w.far / name)


@step(*TREE, "old", "far/old")
def move_far(w: Work) -> None:
    write("new")
    w.sh('mv old new tree "$FAR"')


@step("old", "far/")
def link_far(w: Work) -> None:
    w.attempt(os.link, "old", w.far / "link")


@step(*TREE)
def remove_a_tree_and_make_it_again(w: Work) -> None:
    write("tree/sub/new")
    w.sh("rm -r tree")
    os.makedirs("tree/sub")
    w.see(names("tree/sub"))
    write("tree/sub/b")


@step("was-file", "was-folder/")
def reuse_names_for_another_kind(w: Work) -> None:
    os.unlink("was-file")
    os.mkdir("was-file")
    os.rmdir("was-folder")
    write("was-folder")
    w.see([mode(name)[0] for name in names()])


# Links and identity


def link_twins(folder: Path) -> None:
    os.link(folder / "old", folder / "twin")


@step("old")
def make_hard_links(w: Work) -> None:
    write("new")
    for name in ("old", "new"):
        os.link(name, f"{name}-link")
        w.see(read(f"{name}-link"))
    os.unlink("new")


@step("old")
def hard_links_are_one_inode(w: Work) -> None:
    os.link("old", "link")
    w.see(same_inode("old", "link"))


@step("old", prepare=link_twins, needs=Feature.LINKS)
def write_through_an_old_hard_link(w: Work) -> None:
    append("twin")
    w.see(read("old"))


@step("old", prepare=link_twins, needs=Feature.LINKS)
def replace_an_old_hard_link(w: Work) -> None:
    w.see(same_inode("old", "twin"))
    write("draft")
    os.rename("draft", "twin")
    w.see(read("old"))


@step("old", "folder/file")
def make_symlinks(w: Work) -> None:
    for name, target in {"to-file": "old", "to-folder": "folder", "dangling": "x/" * 200}.items():
        os.symlink(target, name)
        w.see(os.readlink(name) == target)
    append("to-file")
    w.see(read("to-folder/file"))
    w.sh("ln -sfn old to-folder")


@step()
def make_special_files(w: Work) -> None:
    w.attempt(os.mkfifo, "fifo")
    w.attempt(os.mknod, "socket", stat.S_IFSOCK | 0o644)


@step("old", "sub/")
def inode_number_follows_a_rename(w: Work) -> None:
    write("new")
    for name in ("old", "new"):
        before = inode(name)
        os.rename(name, f"sub/{name}")
        write(name)
        w.see((inode(f"sub/{name}") == before, inode(name) == before))


def make_subvolumes(folder: Path) -> None:
    """Files whose inode numbers are equal, and which have several links."""
    for name in ("one", "two"):
        call("btrfs", "subvolume", "create", folder / name)
        (folder / name / "old").write_bytes(name.encode())
        link_twins(folder / name)
        for path in (folder / name, folder / name / "old"):
            os.chown(path, *owner(folder))
    call("btrfs", "subvolume", "snapshot", "-r", folder / "one", folder / "snapshot")


@step(prepare=make_subvolumes, needs=Feature.SUBVOLUMES)
def files_in_subvolumes_are_distinct(w: Work) -> None:
    w.sh("ls -l one two snapshot >/dev/null")
    append("one/old")
    for name in ("one/twin", "two/old", "snapshot/old"):
        w.attempt(read, name)


# Attributes


@step("old", "folder/")
def change_modes(w: Work) -> None:
    write("new")
    for name, bits in {"old": 0o600, "new": 0o755, "folder": 0o700}.items():
        w.attempt(os.chmod, name, bits)
        w.attempt(mode, name)


@step()
def create_with_a_mode(w: Work) -> None:
    os.mkdir("private", 0o700)
    with open(os.open("read-only", os.O_WRONLY | os.O_CREAT, 0o444), "wb") as file:
        file.write(b"written all the same")
    w.see((mode("private"), mode("read-only"), owner("read-only")))


@step("old")
def write_to_a_read_only_file(w: Work) -> None:
    os.chmod("old", 0o444)
    w.attempt(append, "old")


@step("given", "shared")
def change_owners(w: Work) -> None:
    write("new")
    for name, uid, gid in (("given", USER, USER), ("shared", -1, SECOND_GROUP), ("new", 0, 0)):
        w.attempt(os.chown, name, uid, gid)
        w.attempt(owner, name)


@step()
def inherit_a_group(w: Work) -> None:
    os.mkdir("team")
    os.chown("team", -1, SECOND_GROUP)
    os.chmod("team", 0o2775)
    os.mkdir("team/sub")
    write("team/file")
    w.see((mode("team/sub"), owner("team/file")))


@step("old", "folder/")
def set_times(w: Work) -> None:
    write("new")
    for name in ("old", "new", "folder"):
        w.attempt(os.utime, name, (LONG_AGO, LONG_AGO + 1000))
        w.see(os.stat(name).st_mtime == LONG_AGO + 1000)


@step()
def set_a_time_in_nanoseconds(w: Work) -> None:
    write("new")
    w.attempt(os.utime, "new", ns=(LONG_AGO * 10**9, LONG_AGO * 10**9 + 1_123_456_789))


@step("old")
def touch(w: Work) -> None:
    w.sh("touch old new")


@step("old", "folder/")
def set_xattrs(w: Work) -> None:
    write("new")
    for name in ("old", "new", "folder"):
        w.attempt(os.setxattr, name, "user.note", b"kept")
        w.attempt(os.getxattr, name, "user.note")
    w.attempt(os.setxattr, "old", "user.note", b"again", os.XATTR_CREATE)
    w.attempt(os.setxattr, "old", "user.other", b"again", os.XATTR_REPLACE)
    w.attempt(os.removexattr, "new", "user.note")
    w.attempt(os.getxattr, "new", "user.note")


@step("old")
def set_a_large_xattr(w: Work) -> None:
    w.attempt(os.setxattr, "old", "user.small", b"small")
    w.attempt(os.setxattr, "old", "user.large", bytes_of("large", 10_000))


@step("folder/")
def set_acls(w: Work) -> None:
    w.sh("setfacl -m u:4003:rx,d:u:4003:rw folder")
    write("folder/new")
    w.see(mode("folder/new"))


# What the origin protects


def try_every_change(w: Work, folder: str) -> None:
    w.attempt(read, f"{folder}/old")
    w.attempt(append, f"{folder}/old")
    w.attempt(overwrite, f"{folder}/old")
    w.attempt(os.truncate, f"{folder}/old", 1)
    w.attempt(os.chmod, f"{folder}/old", 0o600)
    w.attempt(os.utime, f"{folder}/old", (LONG_AGO, LONG_AGO + 1000))
    w.attempt(os.setxattr, f"{folder}/old", "user.note", b"new")
    w.attempt(os.link, f"{folder}/old", f"{folder}/link")
    w.attempt(create, f"{folder}/new")
    w.attempt(os.mkdir, f"{folder}/sub")
    w.attempt(os.rename, f"{folder}/new", f"{folder}/old")
    w.attempt(os.rename, f"{folder}/old", f"{folder}/renamed")
    w.attempt(os.unlink, f"{folder}/old")


def flag(change: str, name: str) -> Callable[[Path], object]:
    return lambda folder: call("chattr", change, folder / name)


@step("folder/old", prepare=flag("+i", "folder/old"), needs=Feature.FLAGS)
def change_an_immutable_file(w: Work) -> None:
    try_every_change(w, "folder")


@step("folder/old", prepare=flag("+a", "folder/old"), needs=Feature.FLAGS)
def change_an_append_only_file(w: Work) -> None:
    try_every_change(w, "folder")


@step("folder/old", prepare=flag("+i", "folder"), needs=Feature.FLAGS)
def change_an_immutable_directory(w: Work) -> None:
    try_every_change(w, "folder")


@step("folder/old", prepare=flag("+a", "folder"), needs=Feature.FLAGS)
def change_an_append_only_directory(w: Work) -> None:
    try_every_change(w, "folder")


@step(prepare=make_subvolumes, needs=Feature.SUBVOLUMES)
def change_a_read_only_snapshot(w: Work) -> None:
    try_every_change(w, "snapshot")


# Names


def try_names(w: Work, *cases: str) -> None:
    """Each name for a new file, a new folder and a rename, after the listing is known."""
    for folder in ("files", "folders", "renamed"):
        os.mkdir(folder)
    for number, name in enumerate(cases):
        w.attempt(create, f"files/{name}")
        w.attempt(read, f"files/{name}")
        w.attempt(os.mkdir, f"folders/{name}")
        write(f"plain{number}")
        w.attempt(os.rename, f"plain{number}", f"renamed/{name}")


@step()
def name_with_spaces_and_emoji(w: Work) -> None:
    try_names(w, " -it's a (new) #1 & 100% \N{CAT}")


@step()
def name_with_a_colon(w: Work) -> None:
    try_names(w, "log 12:30.txt")


@step()
def name_with_other_signs(w: Work) -> None:
    try_names(w, "why?", "back\\slash", "new\nline")


@step()
def name_with_a_trailing_dot_or_space(w: Work) -> None:
    try_names(w, "etc.", "space ")


@step()
def name_that_windows_reserves(w: Work) -> None:
    try_names(w, "aux.c")


@step()
def name_of_100_chinese_characters(w: Work) -> None:
    try_names(w, "文" * 100)


@step()
def name_of_255_bytes(w: Work) -> None:
    try_names(w, "n" * 255)


@step()
def name_of_256_bytes(w: Work) -> None:
    try_names(w, "n" * 256)


@step()
def name_that_is_not_utf8(w: Work) -> None:
    try_names(w, os.fsdecode(b"caf\xe9"))


@step()
def names_in_nfc_and_nfd(w: Work) -> None:
    try_names(w, unicodedata.normalize("NFC", "café"), unicodedata.normalize("NFD", "café"))


@step("Report.txt", "Été", "Folder/file")
def look_up_another_case(w: Work) -> None:
    w.see(names())
    for name in ("REPORT.TXT", "éTÉ", "folder/FILE"):
        w.attempt(read, name)


@step("Report.txt", "Folder/")
def create_in_another_case(w: Work) -> None:
    w.see(names())
    w.attempt(create, "REPORT.TXT")
    w.attempt(os.mkdir, "folder")
    create("new")
    w.attempt(create, "NEW")


@step("Report.txt")
def write_in_another_case(w: Work) -> None:
    w.see(names())
    append("REPORT.TXT")
    w.see(names())


@step("Report.txt")
def remove_in_another_case(w: Work) -> None:
    w.see(names())
    w.attempt(os.unlink, "REPORT.TXT")
    w.see(names())


@step("Report.txt")
def replace_in_another_case(w: Work) -> None:
    w.see(names())
    write("draft")
    w.attempt(os.rename, "draft", "REPORT.TXT")
    w.see(names())


@step("report.txt")
def rename_to_another_case(w: Work) -> None:
    w.attempt(os.rename, "report.txt", "Report.txt")
    w.see(names())


@step("photo.jpg")
def spellings_are_one_inode(w: Work) -> None:
    w.attempt(same_inode, "photo.jpg", "photo.JPG")


@step("photo.jpg")
def copy_to_another_case(w: Work) -> None:
    w.sh("cp photo.jpg photo.JPG")


@step("to/report.txt", "from/REPORT.txt")
def rsync_keeps_another_case(w: Work) -> None:
    w.see(names("to"))
    w.sh("rsync -r --ignore-existing from/ to/")


# Programs


@step(*TREE, "tree/big")
def copy_a_tree(w: Work) -> None:
    w.sh("cp -a tree copy; diff -r tree copy")


def make_links(folder: Path) -> None:
    link_twins(folder / "tree")
    soft = folder / "tree/soft"
    soft.symlink_to("target")
    os.lchown(soft, *owner(folder))
    os.utime(soft, (LONG_AGO, LONG_AGO), follow_symlinks=False)


# sshfs sets the times of a symlink on its target, so the copy of the symlink has one.
@step(*TREE, "tree/old", "far/tree/target", prepare=make_links, needs=Feature.LINKS)
def copy_a_tree_with_links_far(w: Work) -> None:
    w.attempt(os.setxattr, "tree/sub/b", "user.note", b"copied")
    w.sh('cp -a tree "$FAR"')


@step(*TREE, "out/")
def pack_and_unpack(w: Work) -> None:
    w.sh("tar --sort=name -cf tree.tar tree; tar -xf tree.tar -C out; diff -r tree out/tree")


@step(*TREE, "copy/stale", "copy/sub/b")
def rsync_a_tree(w: Work) -> None:
    append("tree/sub/b")
    w.sh("rsync -a --delete tree/ copy/")
    w.sh("rsync -a --delete --itemize-changes tree/ copy/")


@step("a", "sub/b")
def use_git(w: Work) -> None:
    git = "git -c safe.directory='*' -c maintenance.auto=false -c pack.threads=1"
    try:
        w.sh(f"{git} init -q -b main --template=; {git} add .; {git} commit -qm first")
        w.sh(f"{git} checkout -qb side; echo more >>a; {git} mv sub/b c; {git} commit -qam second")
        w.sh(f"{git} checkout -q main; {git} repack -adq; {git} status -s; {git} fsck --strict")
    finally:
        # The index holds inode numbers and times.
        Path(".git/index").unlink(missing_ok=True)


SQL = """create table t(n, text); insert into t select value, printf('%500d', value)
    from generate_series(1, 200); begin; delete from t; rollback; delete from t where n % 2;
    vacuum; pragma integrity_check; select count(*), sum(n) from t"""


@step()
def use_sqlite(w: Work) -> None:
    w.sh(f'sqlite3 db "{SQL}"')


@step()
def use_sqlite_with_a_wal(w: Work) -> None:
    w.sh(f'sqlite3 db "pragma journal_mode = wal; {SQL}"')


STEPS = [value for value in list(globals().values()) if isinstance(value, Step)]
