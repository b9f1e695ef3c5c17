"""Measures fcache at one size and at ten times that size, and prints Markdown tables.

blocks: the cost of a hit, memory, the time to mount, and an idle mount, with 4 KiB blocks.
files:  the time to mount after a clean stop and after a kill, and the origin calls that it takes.
walk:   memory and descriptors during three walks of a tree, under `ulimit -n 1024`.
"""

import argparse
import os
import resource
import shutil
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path

from .contenders import Fcache
from .machine import (
    MIB,
    SCRATCH,
    Failed,
    await_that,
    backdate,
    call,
    describe,
    fio,
    forget_pages,
    timed,
)
from .report import markdown

Figures = dict[str, str]


def daemon_file(mount: Fcache, name: str) -> Path:
    return Path(f"/proc/{mount.count('pid')}/{name}")


def figure_after(key: str, path: Path) -> int:
    words = path.read_text().split()
    return int(words[words.index(key) + 1])


def memory(mount: Fcache) -> str:
    return f"{figure_after('VmRSS:', daemon_file(mount, 'status')) / 1024:,.0f}"


def time_to_answer(mount: Fcache) -> str:
    forget_pages()
    return f"{timed(mount.start) + timed(lambda: os.listdir(mount.mnt)):.2f}"


def idle_cost(mount: Fcache, seconds: int) -> Figures:
    stat, io = daemon_file(mount, "stat"), daemon_file(mount, "io")

    def spent() -> tuple[int, int]:
        return sum(map(int, stat.read_text().split()[13:15])), figure_after("write_bytes:", io)

    time.sleep(seconds / 2)
    before = spent()
    time.sleep(seconds)
    ticks, written = (now - then for now, then in zip(spent(), before, strict=True))
    return {
        f"CPU in {seconds} idle seconds, ms": f"{ticks * 1000 / os.sysconf('SC_CLK_TCK'):,.0f}",
        f"bytes written in {seconds} idle seconds": f"{written:,}",
    }


def make_files(root: Path, count: int, contents: bytes) -> None:
    for number in range(count):
        folder = root / str(number // 10_000) / str(number // 100)
        if number % 100 == 0:
            folder.mkdir(parents=True)
        (folder / str(number)).write_bytes(contents)
    backdate(root)


def blocks(home: Path, count: int) -> Figures:
    size = count * 4096
    mount = Fcache(home, None, f"block_size=4K,size={size * 5 // 4 + 256 * MIB}")
    mount.origin = mount.served
    with (mount.served / "sparse").open("wb") as file:
        file.truncate(size)
    mount.start()
    mount.command("warm", mount.mnt)
    figures = {
        "blocks cached": f"{mount.count('cached_bytes') // 4096:,}",
        "memory once filled, MiB": memory(mount),
    }
    mount.stop()
    figures["time to mount, s"] = time_to_answer(mount)
    # The same 64 MiB at each size, read twice, so that the disk's own speed plays no part.
    hits = [
        fio(mount.mnt / "sparse", "read", direct=1, size=min(size, 64 * MIB), time_based=1)
        for _ in range(2)
    ]
    figures["time for a hit, µs"] = f"{1e6 / hits[-1]:.1f}"
    figures["memory after the mount, MiB"] = memory(mount)
    figures |= idle_cost(mount, 10)
    mount.stop()
    return figures


def files(home: Path, count: int) -> Figures:
    mount = Fcache(home, None, f"ttl=forever,size={count * 8192 + 256 * MIB}")
    make_files(mount.served, count, b"a small file\n")
    mount.remote.connect()
    mount.start()
    mount.command("warm", mount.mnt)
    figures = {"memory once warm, MiB": memory(mount)}

    def kill() -> None:
        process = daemon_file(mount, "")
        os.kill(int(process.name), signal.SIGKILL)
        await_that("the daemon is gone", lambda: not process.exists())
        call("umount", "-icl", mount.mnt)

    for stop, kind in [(mount.stop, "a clean stop"), (kill, "a kill")]:
        stop()
        mount.remote.disconnect()
        mount.remote.connect("VERBOSE")
        figures[f"time to answer after {kind}, s"] = time_to_answer(mount)
        requests = mount.remote.requests.read_text().count(str(mount.served))
        figures[f"origin calls after {kind}"] = f"{requests:,}"
    mount.stop()
    mount.remote.disconnect()
    return figures


def walk(home: Path, count: int) -> Figures:
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))
    mount = Fcache(home, None, "size=4G")
    mount.origin = mount.served
    make_files(mount.served, count, b"")
    mount.start()
    figures = {}
    for lap in (1, 2, 3):
        began = time.monotonic()
        found = len(call("find", mount.mnt, "-type", "f", "-size", "0", "-printf", "."))
        if found != count:
            raise Failed(f"walk {lap} found {found} of {count} files")
        figures[f"time for walk {lap}, s"] = f"{time.monotonic() - began:.1f}"
        figures[f"memory after walk {lap}, MiB"] = memory(mount)
    figures["live nodes"] = f"{mount.count('nodes'):,}"
    figures["descriptors"] = f"{len(os.listdir(daemon_file(mount, 'fd')))}"
    mount.stop()
    return figures


PARTS: dict[str, tuple[Callable[[Path, int], Figures], int]] = {
    "blocks": (blocks, 4_000_000),
    "files": (files, 500_000),
    "walk": (walk, 1_000_000),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        "scripts/scale", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--fraction", type=float, default=1, help="of the full sizes")
    arguments = parser.parse_args()
    print(describe())
    for name in arguments.only:
        measure, full_size = PARTS[name]
        columns = {}
        for count in (int(full_size * arguments.fraction) // divisor for divisor in (10, 1)):
            try:
                columns[f"{count:,}"] = figures = measure(SCRATCH / name, count)
            except Failed as failure:
                sys.exit(f"scale: {failure}")
            shutil.rmtree(SCRATCH / name)
        rows = [[key, *(column[key] for column in columns.values())] for key in figures]
        print(f"\n{markdown([[name, *columns], *rows], 1)}", flush=True)


if __name__ == "__main__":
    main()
