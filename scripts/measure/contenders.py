"""What is compared. Each contender shows the files of its own slow origin at `mnt`."""

import json
import os
import subprocess
from pathlib import Path

from .link import Link, Remote
from .machine import await_that, call


class Contender:
    """The bare origin. The others put something in front of it."""

    # Whether the origin holds the files under their own names.
    mirrors = True
    writes = True

    def __init__(self, home: Path, link: Link | None) -> None:
        self.home = home
        self.mnt, self.cache, self.served = (home / name for name in ("mnt", "cache", "served"))
        for folder in (self.mnt, self.cache, self.served):
            folder.mkdir(parents=True)
        self.remote = Remote(self.served, home / "origin", link)

    def load(self, samples: Path) -> None:
        """Puts the samples on the origin, and leaves the cache empty."""
        call("cp", "-aT", samples, self.served)

    def start(self) -> None:
        self.mnt = self.remote.point

    def stop(self) -> None:
        pass

    def settle(self) -> None:
        """Returns once all that was written is on the origin."""


class Disk(Contender):
    def start(self) -> None:
        self.mnt = self.served


class Fcache(Contender):
    def __init__(self, home: Path, link: Link | None, options: str) -> None:
        super().__init__(home, link)
        self.origin = self.remote.point
        self.options = options
        self.writes = "ro" not in options.split(",")

    def command(self, *arguments: str | Path) -> str:
        return call(os.environ["FCACHE"], *arguments)

    def start(self) -> None:
        self.command("mount", self.origin, self.mnt, "-o", f"cache={self.cache},{self.options}")

    def stop(self) -> None:
        self.command("umount", self.mnt)

    def settle(self) -> None:
        self.command("flush", self.mnt)

    def count(self, key: str) -> int:
        return int(json.loads(os.getxattr(self.mnt, "user.fcache.stats"))[key])


class Peer(Contender):
    """Another project's daemon, run in the foreground."""

    def launch(self, command: str) -> None:
        with open(self.home / "peer.log", "ab") as log:
            self._daemon = subprocess.Popen(command.split(), cwd=self.home, stdout=log, stderr=log)
        await_that(f"{command} has mounted", self.mnt.is_mount, 60)

    def stop(self) -> None:
        call("fusermount3", "-u", self.mnt)
        self._daemon.wait(600)


class Rclone(Peer):
    def start(self) -> None:
        # Its control port is on the loopback of the benchmark's own network namespace.
        call("ip", "link", "set", "lo", "up")
        self.launch(
            "rclone mount origin mnt --config= --rc "
            "--cache-dir=cache --vfs-cache-mode=full --vfs-fast-fingerprint --vfs-write-back=1s "
            "--ignore-checksum --transfers=16"
        )

    def settle(self) -> None:
        def idle() -> bool:
            reply = call("rclone", "rc", "vfs/stats")
            cache = json.loads(reply)["diskCache"]
            return bool(cache["uploadsQueued"] + cache["uploadsInProgress"] == 0)

        # A file joins the queue at its release, which comes a moment after close has returned.
        await_that("rclone has uploaded all", lambda: idle() and idle())


class Juicefs(Peer):
    """It stores chunks, with the names in a local database, so it is left out of work on trees."""

    mirrors = False

    def load(self, samples: Path) -> None:
        storage = f"--bucket={self.remote.point}/"
        call(
            "juicefs", "--no-agent", "format", storage, "--trash-days=0", self._database(), "bench"
        )
        self._launch_with("--cache-size=0")
        call("cp", samples / "large", self.mnt)
        self.stop()

    def start(self) -> None:
        self._launch_with("--writeback")

    def settle(self) -> None:
        def staged() -> bool:
            return any(files for path, _, files in os.walk(self.cache) if "rawstaging" in path)

        await_that("JuiceFS has uploaded all", lambda: not staged())

    def _database(self) -> str:
        return f"sqlite3://{self.home}/names.db"

    def _launch_with(self, flag: str) -> None:
        self.launch(
            f"juicefs --no-agent mount {flag} --cache-dir={self.cache} --backup-meta=0 "
            f"--no-usage-report --no-syslog --metrics=127.0.0.1:0 {self._database()} mnt"
        )


PLAIN = {"disk": Disk, "origin": Contender, "rclone": Rclone, "juicefs": Juicefs}


def create(name: str, home: Path, link: Link) -> Contender:
    if name in PLAIN:
        return PLAIN[name](home, link)
    return Fcache(home, link, f"size=8G,{name.removeprefix('fcache:')}")
