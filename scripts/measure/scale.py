"""Measures fcache at several sizes, and prints Markdown tables.

files:  for a cache of small files: its space, the time to mount after a clean stop and after a
        kill, memory, `warm`, `find`, and an idle mount.
pause:  for a cache of small files: the longest wait of a reader at a restart, and at a kill under
        `respawn`, with the kernel holding few of the files and then all.
churn:  what the SSD is written while four times the cache's size passes through it.
blocks: for one large file in blocks of 4 KiB: the cost of a hit, memory, and the time to mount.
"""

import argparse
import os
import random
import resource
import shutil
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from .contenders import Fcache
from .machine import (
    MIB,
    SCRATCH,
    Failed,
    await_that,
    call,
    describe,
    fio,
    forget_pages,
    timed,
)
from .report import markdown

Figures = dict[str, str]
SNAPSHOT_FILES = 50_000
REPEATS = 5


def daemon_file(mount: Fcache, name: str) -> Path:
    return Path(f"/proc/{mount.count('pid')}/{name}")


def figure_after(key: str, path: Path) -> int:
    words = path.read_text().split()
    return int(words[words.index(key) + 1])


def memory(mount: Fcache) -> int:
    """The daemon's anonymous memory."""
    return figure_after("RssAnon:", daemon_file(mount, "status")) * 1024


def mebibytes(count: float) -> str:
    return f"{count / MIB:,.0f}"


def ticks(mount: Fcache) -> int:
    return sum(map(int, daemon_file(mount, "stat").read_text().split()[13:15]))


def await_rest(mount: Fcache) -> None:
    """Waits for the end of the work that the daemon does in the background."""

    def rests() -> bool:
        before = ticks(mount)
        time.sleep(2)
        return ticks(mount) - before <= 1

    await_that("the daemon rests", rests)


def time_to_first_byte(mount: Fcache, name: str) -> float:
    def read() -> None:
        mount.start()
        with (mount.mnt / name).open("rb", buffering=0) as file:
            file.read(1)

    forget_pages()
    # Reading the program itself from the disk is no part of it.
    mount.command("--version")
    seconds = timed(read)
    if mount.count("origin_read_bytes"):
        raise Failed(f"{name} was not cached")
    return seconds


def kill(mount: Fcache) -> None:
    process = daemon_file(mount, "")
    os.kill(int(process.name), signal.SIGKILL)
    await_that("the daemon is gone", lambda: not process.exists())
    call("umount", "-icl", mount.mnt)


def watched(mount: Fcache, *command: str | Path) -> tuple[float, int, int, int]:
    """Runs a command. Returns its time, the bytes that it printed, the daemon's greatest memory,
    and the nodes that the daemon had then."""
    output, peak = mount.home / "output", (0, 0)
    began = time.monotonic()
    with output.open("wb") as file, subprocess.Popen(command, stdout=file) as process:
        while process.poll() is None:
            peak = max(peak, (memory(mount), mount.count("nodes")))
            try:
                process.wait(0.2)
            except subprocess.TimeoutExpired:
                continue
    if process.returncode != 0:
        raise Failed(f"{command[0]} has failed")
    return time.monotonic() - began, output.stat().st_size, *peak


def idle_cost(mount: Fcache, seconds: int) -> Figures:
    io = daemon_file(mount, "io")

    def spent() -> tuple[int, int]:
        return ticks(mount), figure_after("write_bytes:", io)

    await_rest(mount)
    time.sleep(seconds / 2)
    before = spent()
    time.sleep(seconds)
    used, written = (now - then for now, then in zip(spent(), before, strict=True))
    return {
        f"CPU in {seconds} idle seconds, ms": f"{used * 1000 / os.sysconf('SC_CLK_TCK'):,.0f}",
        f"bytes written in {seconds} idle seconds": f"{written:,}",
    }


def make_files(root: Path, count: int, most_bytes: int) -> int:
    """A hundred to a directory, of 1 to `most_bytes` bytes. Returns the bytes of all."""
    chance, total = random.Random(0), 0
    for number in range(count):
        path = root / name_of(number)
        if number % 100 == 0:
            path.parent.mkdir(parents=True)
        total += path.write_bytes(chance.randbytes(chance.randint(1, most_bytes)))
    return total


def name_of(number: int) -> str:
    return f"{number // 10_000}/{number // 100}/{number}.txt"


@contextmanager
def disk(point: Path, kind: str) -> Iterator[None]:
    """Mounts a new loop device."""
    image = point.with_suffix(".img")
    call("truncate", "--size=4G", image)
    eager = ["-E", "lazy_itable_init=0,lazy_journal_init=0"] if kind == "ext4" else []
    call(f"mkfs.{kind}", "-q", *eager, image)
    call("mount", "-o", "loop,noatime", image, point)
    try:
        yield
    finally:
        call("umount", "--lazy", point)


@contextmanager
def tree(home: Path, count: int, options: str = "") -> Iterator[tuple[Fcache, int, int, str]]:
    """An origin of about `count` small files: its mount, its files, their bytes, and a name."""
    size = count * 4096 + 256 * MIB
    mount = Fcache(home, None, f"ttl=forever,size={size},journal_size=16M{options}")
    mount.origin = mount.served
    with disk(mount.served, "btrfs"):
        # Snapshots of one tree are as good as so many files, and take no time to make.
        each = min(count, SNAPSHOT_FILES)
        call("btrfs", "subvolume", "create", mount.served / "0")
        total = make_files(mount.served / "0", each, 4096) * (count // each)
        for number in range(1, count // each):
            call("btrfs", "subvolume", "snapshot", mount.served / "0", mount.served / str(number))
        yield mount, count // each * each, total, f"0/{name_of(each // 2)}"


def files(home: Path, count: int) -> Figures:
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))
    with tree(home, count) as made:
        return small_files(*made)


def longest_wait(mount: Fcache, name: str, takeover: Callable[[], object]) -> float:
    """Of a program that opens and reads a file all the while."""
    daemon, longest = mount.count("pid"), 0.0
    with ThreadPoolExecutor(1) as pool:

        def replace() -> None:
            takeover()
            await_that("the daemon is gone", lambda: not Path(f"/proc/{daemon}").exists())
            time.sleep(1)

        done = pool.submit(replace)
        while not done.done():
            longest = max(longest, timed((mount.mnt / name).read_bytes))
        done.result()
    return longest


def pause(home: Path, count: int) -> Figures:
    with tree(home, count, ",respawn") as (mount, _, _, sample):
        takeovers: dict[str, Callable[[], object]] = {
            "restart": lambda: mount.command("restart", mount.mnt),
            "kill": lambda: os.kill(mount.count("pid"), signal.SIGKILL),
        }
        mount.start()
        mount.command("warm", mount.mnt)
        figures = {}
        for moment in ("", " after a `find`"):
            for name, takeover in takeovers.items():
                waits = []
                for _ in range(REPEATS):
                    if moment:
                        call("find", mount.mnt, "-size", "+100")
                    await_rest(mount)
                    waits.append(longest_wait(mount, sample, takeover))
                figures[f"pause at a {name}{moment}, s"] = f"{statistics.median(waits):.3f}"
        mount.stop()
        return figures


def small_files(mount: Fcache, count: int, total: int, sample: str) -> Figures:
    forget_pages()
    mount.start()
    seconds, _, peak, _ = watched(mount, os.environ["FCACHE"], "warm", mount.mnt)
    figures = {
        "`warm`, µs for each file": f"{seconds / count * 1e6:.0f}",
        "memory during `warm`, MiB": mebibytes(peak),
    }
    await_rest(mount)
    sizes = call("find", mount.cache, "-printf", "%b ").split()
    figures["files and folders in the cache"] = f"{len(sizes):,}"
    figures["disk space for each file, bytes"] = f"{sum(map(int, sizes)) * 512 / count:,.0f}"
    figures["contents of each file, bytes"] = f"{total / count:,.0f}"

    times = []
    for _ in range(REPEATS):
        mount.stop()
        times.append(time_to_first_byte(mount, sample))
    figures["mount and first byte after a clean stop, s"] = f"{statistics.median(times):.3f}"
    figures |= idle_cost(mount, 10)
    rested = memory(mount)
    figures["memory after mounting, MiB"] = mebibytes(rested)

    forget_pages()
    find = ["find", str(mount.mnt), "-type", "f", "-size", "-100", "-printf", "."]
    seconds, found, peak, nodes = watched(mount, *find)
    if found != count:
        raise Failed(f"find has found {found} of {count} files")
    figures["`find`, µs for each file"] = f"{seconds / count * 1e6:.1f}"
    figures["memory during `find`, MiB"] = mebibytes(peak)
    figures["inodes then"] = f"{nodes:,}"
    figures["memory for each of them, bytes"] = f"{(peak - rested) / nodes:,.0f}"

    times = []
    for _ in range(REPEATS):
        mount.command("evict", mount.mnt / "0/0")
        mount.command("warm", mount.mnt / "0/0")
        kill(mount)
        times.append(time_to_first_byte(mount, sample))
    figures["mount and first byte after a kill, s"] = f"{statistics.median(times):.3f}"
    await_rest(mount)
    figures["memory after that mount, MiB"] = mebibytes(memory(mount))
    mount.stop()
    return figures


def churn(home: Path, most_bytes: int) -> Figures:
    size = 256 * MIB
    mount = Fcache(home, None, f"ttl=forever,size={size}")
    mount.origin = mount.served
    count = 4 * size // (most_bytes // 2)
    make_files(mount.served, count, most_bytes)
    chance = random.Random(0)

    def in_order() -> int:
        # One warming stops when it has filled the cache.
        for first in range(0, count, 100):
            mount.command("warm", (mount.mnt / name_of(first)).parent)
        return mount.count("origin_read_bytes")

    def at_random() -> int:
        # Cubing makes a few files hot, and the odd factor scatters those among the others.
        for _ in range(count):
            path = mount.mnt / name_of(int(chance.random() ** 3 * count) * 7919 % count)
            with path.open("rb", buffering=0) as file:
                file.read()
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return mount.count("origin_read_bytes")

    figures = {}
    with disk(mount.cache, "ext4"):
        device = Path(call("findmnt", "-no", "SOURCE", mount.cache).strip()).name

        def written() -> int:
            call("sync", "--file-system", mount.cache)
            return int(Path(f"/sys/block/{device}/stat").read_text().split()[6]) * 512

        for name, work in {"in order": in_order, "at random": at_random}.items():
            mount.start()
            before = written()
            admitted = work()
            await_rest(mount)
            taken = int(call("du", "-sB1", mount.cache).split()[0])
            mount.stop()
            figures[f"written for each byte admitted, {name}"] = (
                f"{(written() - before) / admitted:.2f}"
            )
            figures[f"disk space then, of 256 MiB, {name}"] = mebibytes(taken)
    return figures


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
        "memory once filled, MiB": mebibytes(memory(mount)),
    }
    mount.stop()
    figures["mount and first byte, s"] = f"{time_to_first_byte(mount, 'sparse'):.2f}"
    await_rest(mount)
    # The same 64 MiB at each size, read twice, so that the disk's own speed plays no part.
    hits = [
        fio(mount.mnt / "sparse", "read", direct=1, size=min(size, 64 * MIB), time_based=1)
        for _ in range(2)
    ]
    figures["time for a hit, µs"] = f"{1e6 / hits[-1]:.1f}"
    figures["memory after the mount, MiB"] = mebibytes(memory(mount))
    mount.stop()
    return figures


# What each part measures, what its sizes count, and those sizes.
PARTS: dict[str, tuple[Callable[[Path, int], Figures], str, list[int]]] = {
    "files": (files, "cached files", [50_000, 500_000, 5_000_000]),
    "pause": (pause, "cached files", [500_000]),
    "churn": (churn, "bytes in the largest file", [8192, 65_536]),
    "blocks": (blocks, "blocks", [400_000, 4_000_000]),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        "scripts/scale", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--sizes", nargs="+", type=int, help="in place of each part's own")
    arguments = parser.parse_args()
    print(describe())
    for name in arguments.only:
        measure, heading, sizes = PARTS[name]
        columns = {}
        for count in arguments.sizes or sizes:
            try:
                columns[f"{count:,}"] = figures = measure(SCRATCH / name, count)
            except Failed as failure:
                sys.exit(f"scale: {failure}")
            shutil.rmtree(SCRATCH / name)
        rows = [[key, *(column[key] for column in columns.values())] for key in figures]
        print(f"\n{markdown([[heading, *columns], *rows], 1)}", flush=True)


if __name__ == "__main__":
    main()
