"""A tree as a flat table, from `PATH: FIELD` to a value that two runs of a step have in common."""

import errno
import hashlib
import os
import stat
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

# Every time that a step sets is earlier, and every time that comes from the clock is later.
RECENT_NS = 1_600_000_000 * 10**9
# The field with the true mtime of a file that was dated by the clock. It differs from run to run.
CLOCK = "clock"


def digest(data: bytes) -> str:
    if len(data) <= 24:
        return repr(data)
    return f"{len(data)} bytes, {hashlib.sha1(data).hexdigest()[:8]}"


def answer(question: Callable[[], object]) -> str:
    try:
        return str(question())
    except OSError as error:
        return errno.errorcode[error.errno or 0]


def xattrs(path: Path) -> dict[str, str]:
    try:
        names = os.listxattr(path)
    except OSError as error:
        if error.errno != errno.EOPNOTSUPP:
            raise
        names = []
    return {name: digest(os.getxattr(path, name)) for name in sorted(names)}


def describe(tops: dict[str, Path]) -> dict[str, str]:
    table: dict[str, str] = {}
    links: dict[tuple[int, int], list[str]] = defaultdict(list)

    def visit(name: str, path: Path) -> str:
        status = path.lstat()
        fields = {
            "mode": stat.filemode(status.st_mode),
            "owner": f"{status.st_uid}:{status.st_gid}",
        }
        recent = status.st_mtime_ns > RECENT_NS
        mtime = "directory mtime" if stat.S_ISDIR(status.st_mode) else "mtime"
        fields[mtime] = "recent" if recent else str(status.st_mtime_ns)
        if stat.S_ISLNK(status.st_mode):
            fields["target"] = answer(lambda: ascii(os.readlink(path)))
        else:
            fields["xattrs"] = answer(lambda: xattrs(path))
        if stat.S_ISREG(status.st_mode):
            fields["bytes"] = answer(lambda: digest(path.read_bytes()))
            fields["size"] = str(status.st_size)
            fields["links"] = str(status.st_nlink)
            if recent:
                fields[CLOCK] = str(status.st_mtime_ns)
            if status.st_nlink > 1:
                links[status.st_dev, status.st_ino].append(name)
        if stat.S_ISDIR(status.st_mode):
            table[f"{name}: names"] = answer(lambda: descend(name, path))
        table.update({f"{name}: {field}": value for field, value in fields.items()})
        return "ok"

    def descend(name: str, path: Path) -> str:
        children = sorted(os.listdir(path))
        # The listing comes before its entries, so that a missing name is reported as such.
        table[f"{name}: names"] = ""
        for child in children:
            enter(f"{name}/{ascii(child)[1:-1]}", path / child)
        return ascii(children)

    def enter(name: str, path: Path) -> None:
        table[f"{name}: stat"] = ""
        table[f"{name}: stat"] = answer(partial(visit, name, path))

    for name, path in tops.items():
        enter(name, path)
    for names in links.values():
        table.update({f"{name}: same inode as": " ".join(names) for name in names})
    return table
