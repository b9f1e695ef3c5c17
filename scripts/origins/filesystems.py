"""The origins that need no server in the kernel.

Each origin has the folders `near` and `far`, which lie in different subvolumes, branches or disks
where it has such things. Each run gets a new origin.
"""

import os
import shutil
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum
from pathlib import Path
from typing import ClassVar

from .machine import (
    TIMEOUT_SECONDS,
    USER,
    Failed,
    await_that,
    call,
    detach,
    is_mounted,
    mounts,
)

MIB = 1 << 20
SECOND_NS = 10**9
# A desktop gives all the files on a USB disk to the user who plugged it in.
AS_A_DESKTOP = f"uid={USER},gid={USER}"


class Feature(Enum):
    """What the files that a step is given can have."""

    OWNERS = "owners"
    LINKS = "links"
    FLAGS = "immutable and append-only files"
    SUBVOLUMES = "subvolumes"


class Origin:
    features: ClassVar = {Feature.OWNERS, Feature.LINKS}
    # If set, no step may end in an error on the bare origin. That keeps the steps honest.
    runs_every_step: ClassVar = False
    # If set, the bare origin sometimes differs from itself, so a difference must repeat to count.
    unsteady: ClassVar = False
    # A stored mtime differs by less than this from the one that was shown.
    time_step_ns: ClassVar = 1

    def __init__(self, home: Path) -> None:
        self.home = home
        self.path = home / "origin"
        self.path.mkdir()
        home.chmod(0o755)
        self.servers: list[subprocess.Popen[bytes]] = []

    def create(self) -> tuple[Path, Path]:
        """Returns the places in which to put what `near` and `far` are to hold."""
        raise NotImplementedError

    def mount(self) -> None:
        raise NotImplementedError

    def owner(self, uid: int) -> int:
        """Who owns the files that `uid` makes."""
        return uid

    @contextmanager
    def reached(self, root: Path) -> Iterator[Path]:
        """Where programs find `root`, which is the origin or the mount over it."""
        yield root

    def unmount(self) -> None:
        call("umount", "--recursive", self.path)
        while self.servers:
            try:
                self.servers[-1].wait(TIMEOUT_SECONDS)
            except subprocess.TimeoutExpired:
                raise Failed(f"{self.servers[-1].args!r} outlives its mount") from None
            self.servers.pop()

    def destroy(self) -> None:
        for server in self.servers:
            server.kill()
            server.wait()
        for point, _ in mounts():
            if point.is_relative_to(self.home):
                detach(point)
        shutil.rmtree(self.home)

    def format(self, name: str, *mkfs: str, size: int = 128 * MIB) -> Path:
        image = self.home / f"{name}.img"
        image.touch()
        os.truncate(image, size)
        call(*mkfs, image)
        return image

    def disk(self, name: str, kind: str = "ext4") -> Path:
        """Mounts a new disk beside the origin."""
        point = self.home / name
        point.mkdir()
        # xfs takes no smaller disk.
        image = self.format(name, f"mkfs.{kind}", "-q", size=300 * MIB)
        call("mount", "-t", kind, "-o", "loop", image, point)
        return point

    def serve(self, *command: str | Path, pipe: int | None = None) -> None:
        """Starts a FUSE daemon that stays in the foreground, and waits for its mount."""
        log = self.home / "origin.log"
        with log.open("ab") as output:
            server = subprocess.Popen(
                command, stdin=pipe or subprocess.DEVNULL, stdout=pipe or output, stderr=output
            )
        self.servers.append(server)
        await_that(
            f"{command[0]} has mounted", lambda: is_mounted(self.path) or server.poll() is not None
        )
        if not is_mounted(self.path):
            raise Failed(f"{command[0]} did not mount: {log.read_text()[-600:]}")


def halves(root: Path) -> tuple[Path, Path]:
    return root / "near", root / "far"


def subvolumes(root: Path) -> tuple[Path, Path]:
    for half in halves(root):
        call("btrfs", "subvolume", "create", half)
    return halves(root)


class Ext4(Origin):
    features: ClassVar = Origin.features | {Feature.FLAGS}
    runs_every_step: ClassVar = True
    kind: ClassVar = "ext4"

    def create(self) -> tuple[Path, Path]:
        return halves(self.disk("disk", self.kind))

    def mount(self) -> None:
        if is_mounted(self.home / "disk"):
            call("umount", self.home / "disk")
        call("mount", "-t", self.kind, "-o", "loop", self.home / "disk.img", self.path)


class Xfs(Ext4):
    kind: ClassVar = "xfs"


class Btrfs(Ext4):
    features: ClassVar = set(Feature)
    kind: ClassVar = "btrfs"

    def create(self) -> tuple[Path, Path]:
        return subvolumes(self.disk("disk", self.kind))


class Exfat(Origin):
    """Every file belongs to root, and is open to all."""

    features: ClassVar = set[Feature]()
    time_step_ns: ClassVar = 2 * SECOND_NS

    def create(self) -> tuple[Path, Path]:
        self.format("disk", "mkfs.exfat")
        self.mount()
        return halves(self.path)

    def mount(self) -> None:
        if is_mounted(self.path):
            self.unmount()
        device = call("losetup", "--find", "--show", self.home / "disk.img").strip()
        with open(device, "rb"):
            # A device that is open goes when its last user does, however the suite ends.
            call("losetup", "--detach", device)
            call("mount.exfat-fuse", device, self.path)


class Ntfs(Origin):
    features: ClassVar = {Feature.LINKS}
    time_step_ns: ClassVar = 100
    driver: ClassVar = ["ntfs-3g", "-o", f"no_detach,{AS_A_DESKTOP}"]

    def create(self) -> tuple[Path, Path]:
        self.format("disk", "mkntfs", "--fast", "--force", "--quiet")
        self.mount()
        return halves(self.path)

    def mount(self) -> None:
        if is_mounted(self.path):
            self.unmount()
        self.serve(*self.driver, self.home / "disk.img", self.path)


class NtfsIgnoringCase(Ntfs):
    driver: ClassVar = ["lowntfs-3g", "-o", f"no_detach,{AS_A_DESKTOP},ignore_case,windows_names"]


class Mergerfs(Origin):
    features: ClassVar = Ext4.features

    def create(self) -> tuple[Path, Path]:
        return self.disk("first") / "near", self.disk("second") / "far"

    def mount(self) -> None:
        branches = f"{self.home}/first:{self.home}/second"
        # It would show a stale count of links for a second, so results would depend on timing.
        options = "allow_other,use_ino,minfreespace=1M,cache.attr=0"
        self.serve("mergerfs", "-f", "-o", options, branches, self.path)


class Overlayfs(Origin):
    """All that a step is given lies in the lower layer."""

    features: ClassVar = Ext4.features

    def create(self) -> tuple[Path, Path]:
        disk = self.disk("disk")
        for layer in ("lower", "upper", "work"):
            (disk / layer).mkdir()
        return halves(disk / "lower")

    def mount(self) -> None:
        layers = ",".join(f"{n}dir={self.home}/disk/{n}" for n in ("lower", "upper", "work"))
        call("mount", "-t", "overlay", "-o", layers, "overlay", self.path)


class Sshfs(Origin):
    """Logged in as the ordinary user."""

    time_step_ns: ClassVar = SECOND_NS

    def create(self) -> tuple[Path, Path]:
        return halves(self.disk("server"))

    def owner(self, uid: int) -> int:
        return USER

    def mount(self) -> None:
        near, far = socket.socketpair()
        with near, far:
            program = "/usr/lib/openssh/sftp-server"
            self.servers.append(
                subprocess.Popen(
                    program,
                    stdin=far.fileno(),
                    stdout=far.fileno(),
                    user=USER,
                    group=USER,
                    extra_groups=[],
                )
            )
            source = f"server:{self.home}/server"
            self.serve(
                "sshfs", source, self.path, "-f", "-o", "passive,allow_other", pipe=near.fileno()
            )


class Rclone(Origin):
    """The first mount uploads nothing, and the second uploads what the first has left.

    rclone's uploads race with renames, so the bare origin would differ from itself otherwise.
    """

    # It dates a file again when it learns that the file is closed.
    time_step_ns: ClassVar = SECOND_NS
    # It finishes closing a file after `close` has returned, which races with the next call.
    unsteady: ClassVar = True
    delay = "1h"

    def create(self) -> tuple[Path, Path]:
        return halves(self.disk("remote"))

    def mount(self) -> None:
        self.serve(
            *("rclone", "mount", self.home / "remote", self.path, "--config=/dev/null"),
            *(f"--cache-dir={self.home}/rclone", "--vfs-cache-mode=writes"),
            f"--vfs-write-back={self.delay}",
            *("--allow-other", f"--uid={USER}", f"--gid={USER}"),
        )
        self.delay = "0s"


LOCAL: dict[str, type[Origin]] = {
    "ext4": Ext4,
    "xfs": Xfs,
    "btrfs": Btrfs,
    "exfat": Exfat,
    "ntfs": Ntfs,
    "ntfs-nocase": NtfsIgnoringCase,
    "mergerfs": Mergerfs,
    "overlayfs": Overlayfs,
    "sshfs": Sshfs,
    "rclone": Rclone,
}
