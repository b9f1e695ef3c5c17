"""The work that each contender does. Every measurement starts with an empty page cache."""

import os
import random
import shutil
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from .contenders import Contender, Fcache
from .machine import (
    MIB,
    Failed,
    backdate,
    call,
    fio,
    forget_pages,
    make_file,
    make_source_tree,
    timed,
)
from .programs import Library

UNITS = {
    "cold_read": "MB/s",
    "warm_read": "MB/s",
    "warm_random": "reads/s",
    "warm_random_x4": "reads/s",
    "cold_tree": "files/s",
    "warm_tree": "files/s",
    "restart_tree": "files/s",
    "warm_opens": "files/s",
    "git_status": "files/s",
    "grep": "files/s",
    "python_start": "starts/s",
    "scan_fetched": "MiB",
    "write_1m": "MB/s",
    "write_4k": "MB/s",
    "write_synced": "writes/s",
    "untar": "files/s",
    "untar_drained": "files/s",
    "edit_sent": "KiB",
    "round_trip": "µs",
}
LESS_IS_BETTER = ("scan_fetched", "edit_sent", "round_trip")
FILMS = 12
Figures = Iterator[tuple[str, float]]


def _read_each(paths: list[Path]) -> None:
    for path in paths:
        file = os.open(path, os.O_RDONLY)
        os.read(file, MIB)
        os.close(file)


class Workloads:
    def __init__(self, home: Path, large_bytes: int, files: int, repeats: int) -> None:
        self.samples, self.archive = home / "samples", home / "tree.tar"
        self.large_bytes, self.files, self.repeats = large_bytes, files, repeats
        make_source_tree(self.samples / "tree", files)
        make_file(self.samples / "large", large_bytes)
        call("truncate", "--size=2G", *(self.samples / f"film{number}" for number in range(FILMS)))
        backdate(self.samples)
        self.library = Library(self.samples / "library")
        call("tar", "-C", self.samples, "-cf", self.archive, "tree")

    def _median(self, measure: Callable[[], float], repeats: int = 0) -> float:
        figures = []
        for _ in range(repeats or self.repeats):
            forget_pages()
            figures.append(measure())
        return statistics.median(figures)

    def read(self, contender: Contender) -> Figures:
        path = contender.mnt / "large"

        def stream() -> float:
            buffer = bytearray(128 * 1024)
            began = time.monotonic()
            with path.open("rb", buffering=0) as file:
                total = sum(iter(lambda: file.readinto(buffer), 0))
            return total / 1e6 / (time.monotonic() - began)

        yield "cold_read", self._median(stream, 1)
        yield "warm_read", self._median(stream)
        yield "warm_random", self._median(lambda: fio(path, "read"))
        yield "warm_random_x4", self._median(lambda: fio(path, "read", numjobs=4))
        call("cmp", path, self.samples / "large")

    def tree(self, contender: Contender) -> Figures:
        def pack() -> float:
            # tar reads no file when its output is /dev/null, but does for /dev/zero.
            command = ("tar", "-C", str(contender.mnt), "-cf", "/dev/zero", "tree")
            return self.files / timed(lambda: call(*command))

        def open_by_name() -> float:
            tree = self.samples / "tree"
            names = sorted(path.relative_to(self.samples) for path in tree.rglob("*.c"))
            random.Random(0).shuffle(names)
            paths = [contender.mnt / name for name in names]
            return self.files / timed(lambda: _read_each(paths))

        if not contender.mirrors:
            return
        yield "cold_tree", self._median(pack, 1)
        yield "warm_tree", self._median(pack)
        yield "warm_opens", self._median(open_by_name)
        contender.stop()
        contender.remote.disconnect()
        contender.remote.connect()
        contender.start()
        yield "restart_tree", self._median(pack, 1)

    def programs(self, contender: Contender) -> Figures:
        if not contender.mirrors:
            return
        for work, program in self.library.programs(contender.mnt / "library"):
            # The first run fills the cache.
            program()
            yield work, self._median(program)

    def scan(self, contender: Contender) -> Figures:
        if not contender.mirrors or contender.mnt == contender.served:
            return
        before = contender.remote.bytes_moved()
        for number in range(FILMS):
            with (contender.mnt / f"film{number}").open("rb", buffering=0) as film:
                for _ in range(32):
                    film.read(32 * 1024)
                film.seek(-64 * 1024, os.SEEK_END)
                film.read()
                # A scanner parses what it has read, which leaves prefetch time to go on.
                time.sleep(0.15)
        yield "scan_fetched", (contender.remote.bytes_moved() - before) / MIB

    def write(self, contender: Contender) -> Figures:
        def stream(piece: int, size: int) -> float:
            path = contender.mnt / f"written-{time.monotonic_ns()}"
            data = memoryview(os.urandom(size))
            began = time.monotonic()
            with path.open("wb", buffering=0) as file:
                for offset in range(0, size, piece):
                    file.write(data[offset : offset + piece])
                os.fsync(file)
            elapsed = time.monotonic() - began
            contender.settle()
            if contender.mirrors and (contender.served / path.name).read_bytes() != data.obj:
                raise Failed(f"the origin's copy of {path} differs")
            return size / 1e6 / elapsed

        def synced() -> float:
            path = contender.mnt / f"database-{time.monotonic_ns()}"
            make_file(path, 16 * MIB)
            contender.settle()
            os.sync()
            rate = fio(path, "write", fdatasync=1, time_based=1)
            contender.settle()
            return rate

        if not contender.writes:
            return
        yield "write_1m", self._median(lambda: stream(MIB, self.large_bytes // 2))
        yield "write_4k", self._median(lambda: stream(4096, self.large_bytes // 16))
        yield "write_synced", self._median(synced)

    def untar(self, contender: Contender) -> Figures:
        if not (contender.mirrors and contender.writes):
            return
        target = contender.mnt / "unpacked"
        target.mkdir()
        forget_pages()
        self.archive.read_bytes()
        unpacking = timed(lambda: call("tar", "-C", target, "-xof", self.archive))
        draining = timed(contender.settle)
        call("diff", "-r", self.samples / "tree", contender.served / "unpacked/tree")
        yield "untar", self.files / unpacking
        yield "untar_drained", self.files / (unpacking + draining)

    def edit(self, contender: Contender) -> Figures:
        if not (contender.mirrors and contender.writes) or contender.mnt == contender.served:
            return
        with (contender.mnt / "large").open("r+b") as file, open(os.devnull, "wb") as nowhere:
            shutil.copyfileobj(file, nowhere)
            before = contender.remote.bytes_moved()
            os.pwrite(file.fileno(), os.urandom(4096), self.large_bytes // 2)
        contender.settle()
        yield "edit_sent", (contender.remote.bytes_moved() - before) / 1024

    def request(self, contender: Contender) -> Figures:
        """The cost of a FUSE request that leaves the daemon nothing to do."""

        def ask(times: int = 10_000) -> float:
            elapsed = timed(lambda: [os.getxattr(root, "user.fcache.ttl") for _ in range(times)])
            return elapsed / times * 1e6

        if isinstance(contender, Fcache):
            root = os.open(contender.mnt, os.O_RDONLY)
            figure = self._median(ask)
            os.close(root)
            yield "round_trip", figure
