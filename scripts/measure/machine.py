"""Commands, clocks and test data."""

import json
import os
import random
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

MIB = 1 << 20
SCRATCH = Path(os.environ["SCRATCH"])


class Failed(Exception):
    """A step that failed, with what it said."""


def call(*command: str | Path) -> str:
    result = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if result.returncode != 0:
        raise Failed(f"{' '.join(map(str, command))}: {result.stderr.strip()[-500:]}")
    return result.stdout


def timed(work: Callable[[], object]) -> float:
    began = time.monotonic()
    work()
    return time.monotonic() - began


def await_that(what: str, condition: Callable[[], bool], patience: float = 600) -> None:
    for _ in range(int(patience * 50)):
        if condition():
            return
        time.sleep(0.02)
    raise Failed(f"waited in vain until {what}")


def forget_pages() -> None:
    """Empties the kernel's caches of pages, names and inodes."""
    call("sync")
    call("sh", "-c", "echo 3 >/proc/sys/vm/drop_caches")


def fio(path: Path, direction: str, **options: object) -> float:
    """Operations per second in two seconds of random 4 KiB reads or writes."""
    settings = {"rw": f"rand{direction}", "bs": "4k", "runtime": 2, "invalidate": 0} | options
    flags = [f"--{key}={value}" for key, value in settings.items()]
    output = call("fio", "--output-format=json", "--name=fcache", f"--filename={path}", *flags)
    jobs = json.loads("{" + output.partition("{")[2])["jobs"]
    return float(sum(job[direction]["iops"] for job in jobs))


def make_file(path: Path, size: int) -> None:
    with path.open("wb") as file:
        for offset in range(0, size, MIB):
            file.write(os.urandom(min(MIB, size - offset)))


def make_source_tree(root: Path, files: int) -> None:
    """Twenty files to a directory, from 512 bytes to 64 KiB, and the same at every run."""
    chance = random.Random(0)
    for number in range(files):
        path = root / f"part{number // 400}" / f"unit{number // 20}" / f"{number}.c"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(chance.randbytes(int(2 ** chance.triangular(9, 16, 11))))


def backdate(root: Path) -> None:
    """With whole-second times, a cache cannot trust a file that changed in this very second."""
    call("find", root, "-exec", "touch", "-d", "1 hour ago", "{}", "+")


def describe() -> str:
    processor = call("sed", "-n", "/^model name/{s/.*: //p;q}", "/proc/cpuinfo").strip()
    filesystem = call("findmnt", "-no", "FSTYPE", "-T", SCRATCH).strip()
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    kernel = os.uname().release
    return f"{os.cpu_count()} cores ({processor}), {memory:.0f} GiB, Linux {kernel}, {filesystem}"
