"""What a step is, what it is given, and how it records what happens.

A step runs once as each user, each time in a folder that nothing else touches. It asserts nothing
itself: its record is compared with the one from the bare origin.
"""

import errno
import linecache
import os
import random
import subprocess
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import ParamSpec

from .filesystems import Feature, Origin
from .machine import USERS
from .tree import digest

Arguments = ParamSpec("Arguments")
# What was asked, and its answer, in order.
Record = dict[str, str]

END = "the step"
COMPLETED = "ran to its end"
LONG_AGO = 1_500_000_000
# More than two of the cache's blocks.
BIG = 600_000
ENVIRONMENT = {
    "PATH": "/usr/bin:/bin",
    "HOME": "/nonexistent",
    "LC_ALL": "C",
    "TZ": "UTC",
    "GIT_CONFIG_NOSYSTEM": "1",
    **{
        f"GIT_{role}_{key}": value
        for role in ("AUTHOR", "COMMITTER")
        for key, value in {
            "NAME": "A",
            "EMAIL": "a@example.org",
            "DATE": f"{LONG_AGO} +0000",
        }.items()
    },
}


def bytes_of(name: str, size: int = 100) -> bytes:
    return random.Random(os.fsencode(name)).randbytes(size)


def name_of(error: OSError) -> str:
    return errno.errorcode.get(error.errno or 0, str(error))


class ProgramFailed(Exception):
    pass


class Work:
    """A step's view of its run. The working directory is the step's folder in `near`."""

    def __init__(self, far: Path, drain: Callable[[], None]) -> None:
        self.far = far
        self.drain = drain
        self.record: Record = {}

    def see(self, value: object) -> None:
        self.note(digest(value) if isinstance(value, bytes) else ascii(value))

    def attempt(
        self, function: Callable[Arguments, object], *args: Arguments.args, **kw: Arguments.kwargs
    ) -> bool:
        """Records the result or errno of a call that may fail. Any other error ends the step."""
        try:
            value = function(*args, **kw)
        except OSError as error:
            self.note(name_of(error), args)
            return False
        shown = digest(value) if isinstance(value, bytes) else ascii(value)
        self.note("ok" if value is None else shown, args)
        return True

    def sh(self, script: str) -> None:
        """Records the output of a script. If the script fails, so does the step."""
        result = subprocess.run(
            ["sh", "-ec", script],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env=ENVIRONMENT | {"FAR": str(self.far)},
            errors="backslashreplace",
        )
        if result.returncode != 0:
            # The rest of a message may hold a temporary name, or depend on the order of a listing.
            causes = [
                name for n, name in errno.errorcode.items() if os.strerror(n) in result.stderr
            ]
            said = " ".join(sorted(causes)) or result.stderr.replace(str(self.far), "$FAR")[-200:]
            raise ProgramFailed(f"exit {result.returncode}, {said.strip()}")
        self.note(ascii(result.stdout))

    def note(self, answer: str, args: tuple[object, ...] = ()) -> None:
        caller = sys._getframe(2)
        line = linecache.getline(caller.f_code.co_filename, caller.f_lineno).strip()
        names = [ascii(arg[:20]) for arg in args if isinstance(arg, str) and arg not in line]
        self.record[" ".join([f"{len(self.record) + 1}. {line}", *names])] = answer


@dataclass(frozen=True)
class Step:
    name: str
    body: Callable[[Work], None]
    # Files that are there before the mount. A name that ends in `/` is a folder, and one that
    # starts with `far/` lies in the step's far folder. A file whose name has `big` in it is big.
    given: tuple[str, ...]
    # Runs as root in the step's folder once those files are there.
    prepare: Callable[[Path], object] | None
    needs: Feature | None


def step(
    *given: str, prepare: Callable[[Path], object] | None = None, needs: Feature | None = None
) -> Callable[[Callable[[Work], None]], Step]:
    def declare(body: Callable[[Work], None]) -> Step:
        # Another user may be unable to read the checkout.
        linecache.getlines(body.__code__.co_filename)
        return Step(body.__name__, body, given, prepare, needs)

    return declare


@dataclass(frozen=True)
class Job:
    """A step as one user."""

    step: Step
    user: str

    @property
    def folder(self) -> str:
        return f"{self.step.name}.{self.user}"

    @property
    def halves(self) -> list[str]:
        reaches_far = any(name.startswith("far/") for name in self.step.given)
        return ["near", "far"] if reaches_far else ["near"]

    def seed(self, origin: Origin, near: Path, far: Path) -> None:
        tops = [{"near": near, "far": far}[half] / self.folder for half in self.halves]
        for top in tops:
            top.mkdir(parents=True)
        for name in self.step.given:
            path = (
                tops[1] / name.removeprefix("far/") if name.startswith("far/") else tops[0] / name
            )
            if name.endswith("/"):
                path.mkdir(parents=True, exist_ok=True)
            else:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(bytes_of(name, BIG if "big" in name else 100))
        owner = origin.owner(USERS[self.user])
        for path in [*tops, *(path for top in tops for path in top.rglob("*"))]:
            if Feature.OWNERS in origin.features:
                os.chown(path, owner, owner)
            os.utime(path, (LONG_AGO, LONG_AGO))
        if self.step.prepare:
            self.step.prepare(tops[0])

    def perform(self, root: Path, drain: Callable[[], None]) -> Record:
        work = Work(root / "far" / self.folder, drain)
        try:
            os.chdir(root / "near" / self.folder)
            self.step.body(work)
            work.record[END] = COMPLETED
        except (OSError, ProgramFailed) as error:
            frames = traceback.extract_tb(error.__traceback__)
            line = next((f.line for f in frames if f.name == self.step.name), "chdir")
            cause = name_of(error) if isinstance(error, OSError) else error
            work.record[END] = f"{cause} at `{line}`"
        return work.record
