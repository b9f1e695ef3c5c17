"""One run of the jobs on a new origin, bare or through a mount."""

import json
import os
import re
import signal
import tempfile
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from . import tree, worker
from .filesystems import Origin
from .machine import SCRATCH, Failed, call
from .work import Job, Record

FCACHE = os.environ["FCACHE"]
BARE = "bare"
ORDERED = "ordered"
MODES = {
    "writethrough": "mode=writethrough",
    "writearound": "mode=writearound",
    "writeback": "mode=writeback",
    "exclusive": "mode=writeback,exclusive",
    ORDERED: "mode=writeback,exclusive,journal=data",
}


@dataclass
class Outcome:
    results: dict[Job, Record] = field(default_factory=dict)
    # The tree at the end of the work, before anything is drained.
    shown: dict[Job, Record] = field(default_factory=dict)
    # The tree on a new mount of the origin, which has nothing in its client's cache.
    stored: dict[Job, Record] = field(default_factory=dict)
    # What the mount complained of, by the job's folder, or under "" if it named none.
    trouble: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    stuck: bool = False


class Mount:
    def __init__(self, origin: Origin, mode: str, outcome: Outcome) -> None:
        self.path = origin.home / "mnt"
        self.log = origin.home / "fcache.log"
        self.outcome = outcome
        cache = origin.home / "cache"
        self.path.mkdir()
        cache.mkdir()
        # Nothing is sent before a step or the suite asks, however slow the machine is.
        options = f"cache={cache},size=512M,log={self.log},writeback_delay=1d,{MODES[mode]}"
        call(FCACHE, "mount", origin.path, self.path, "-o", options)
        self.pid = self.figures()["pid"]

    def figures(self) -> dict[str, int]:
        return dict(json.loads(call(FCACHE, "status", self.path, "--json")))

    def complain(self, text: str) -> None:
        text = " ".join(text.replace(f"{self.path}/", "").replace(f"{FCACHE} ", "").split())
        folder = re.search(r"\b(?:near|far)/(\w+\.(?:root|user))\b/?", text)
        text = text.replace(folder[0], "") if folder else text
        self.outcome.trouble[folder[1] if folder else ""].append(text)

    def drain(self, path: Path) -> None:
        """Reports and discards what is rejected, since it may hold up the rest."""
        while True:
            try:
                call(FCACHE, "flush", path)
                return
            except Failed as failure:
                rejected = json.loads(call(FCACHE, "rejected", self.path, "--json"))
                if not rejected:
                    self.complain(re.sub(r"^.*cannot flush \S+", "flush fails", str(failure)))
                    self.outcome.stuck = True
                    return
            for change in rejected:
                self.complain("rejected: {operation} {path}: {error}".format(**change))
            call(FCACHE, "rejected", self.path, "--discard")

    def finish(self) -> None:
        self.drain(self.path)
        figures = self.figures()
        for line in call(FCACHE, "status", self.path).splitlines():
            if line.split()[:1] == ["stuck"]:
                self.complain(line)
        for key in ("conflicts", "rejected", "stuck_files", "pending_ops", "dirty_files"):
            if figures[key]:
                self.complain(f"{key} is {figures[key]} after the flush")
        try:
            call(FCACHE, "umount", self.path)
        except Failed as failure:
            self.complain(str(failure))
            call(FCACHE, "umount", "--keep-dirty", self.path)

    def abandon(self) -> None:
        with suppress(ProcessLookupError):
            os.kill(self.pid, signal.SIGKILL)


def trees(jobs: list[Job], root: Path) -> dict[Job, Record]:
    def describe(job: Job, _: object) -> Record:
        return tree.describe({half: root / half / job.folder for half in job.halves})

    return worker.run(jobs, describe, lambda _: None)


def run(kind: type[Origin], mode: str, jobs: list[Job], show_log: bool = False) -> Outcome:
    outcome = Outcome()
    origin = kind(Path(tempfile.mkdtemp(dir=SCRATCH)))
    mount = None
    try:
        near, far = origin.create()
        for job in jobs:
            job.seed(origin, near, far)
        origin.mount()
        if mode != BARE:
            mount = Mount(origin, mode, outcome)

        def drain(job: Job) -> None:
            if mount:
                mount.drain(mount.path / "near" / job.folder)

        with origin.reached(mount.path if mount else origin.path) as root:
            outcome.results = worker.run(jobs, lambda job, drain: job.perform(root, drain), drain)
            outcome.shown = trees(jobs, root)
        if mount:
            mount.finish()
        origin.unmount()
        origin.mount()
        outcome.stored = trees(jobs, origin.path)
        origin.unmount()
    finally:
        if mount:
            mount.abandon()
            if show_log:
                print(mount.log.read_text(errors="backslashreplace"), end="")
        origin.destroy()
    return outcome
