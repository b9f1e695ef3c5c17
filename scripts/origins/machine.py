"""Commands, servers and mounts, each with a time limit."""

import os
import re
import shutil
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

SCRATCH = Path(os.environ["SCRATCH"])
TIMEOUT_SECONDS = float(os.environ.get("FCACHE_TEST_TIMEOUT", "30"))
USERS = {"root": 0, "user": 4001}
USER = USERS["user"]
USER_NAME = "fcache-user"
SECOND_GROUP = 4002


class Failed(Exception):
    """A command that failed or a wait that ran out, with what was said."""


def call(*command: str | Path, stdin: str = "") -> str:
    words = " ".join(map(str, command))
    try:
        result = subprocess.run(
            command,
            input=stdin,
            capture_output=True,
            errors="backslashreplace",
            timeout=TIMEOUT_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise Failed(f"{words}: still running after {TIMEOUT_SECONDS:g} s") from None
    if result.returncode != 0:
        raise Failed(f"{words}: {(result.stderr or result.stdout).strip()[-600:]}")
    return result.stdout


def await_that(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise Failed(f"waited in vain until {what}")
        time.sleep(0.005)


def mounts() -> list[tuple[Path, str]]:
    """Each mount point and its type, the latest first."""
    rows = [os.fsdecode(line).split(" ") for line in Path("/proc/mounts").read_bytes().splitlines()]
    return [
        (Path(re.sub(r"\\(\d{3})", lambda octal: chr(int(octal[1], 8)), row[1])), row[2])
        for row in reversed(rows)
    ]


def is_mounted(path: Path) -> bool:
    return any(point == path for point, _ in mounts())


def detach(point: Path) -> None:
    call("umount", "--lazy", "--internal-only", "--no-canonicalize", point)


def append_to(table: str, line: str) -> None:
    """For the suite's mount namespace alone."""
    copy = Path(shutil.copy(table, SCRATCH))
    with copy.open("a") as file:
        file.write(f"{line}\n")
    call("mount", "-n", "--bind", copy, table)


def furnish() -> None:
    """Makes the new namespaces fit for the suite."""
    os.umask(0o022)
    # A copy of one of the machine's FUSE mounts would keep its daemon alive until the suite ends.
    needed = [Path(__file__), Path(os.environ["FCACHE"]), SCRATCH]
    for point, kind in mounts():
        spare = kind.startswith("fuse.") and not any(path.is_relative_to(point) for path in needed)
        if spare and is_mounted(point):
            detach(point)
    SCRATCH.chmod(0o755)
    # sftp-server and Samba serve only a user who has an account.
    append_to("/etc/passwd", f"{USER_NAME}:x:{USER}:{USER}::/:/bin/false")
    call("mount", "-n", "-t", "tmpfs", "-o", "mode=755", "tmpfs", "/run")
