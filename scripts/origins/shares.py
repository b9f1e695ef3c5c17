"""NFS and Samba, with their servers on the loopback of the suite's own network namespace.

They need the kernel's NFS server and its NFS and SMB clients, which scripts/test-guest provides.
"""

import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import count
from pathlib import Path
from typing import ClassVar

from .filesystems import Ext4, Feature, Origin, halves, subvolumes
from .machine import SCRATCH, SECOND_GROUP, USER, USER_NAME, append_to, await_that, call

NOBODY = 65534
PASSWORD = "everyday"
SHARED = SCRATCH / "shared"
EXPORT_IDS = count(1)


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@cache
def start_nfs() -> None:
    call("ip", "link", "set", "lo", "up")
    call("modprobe", "nfsd")
    call("mount", "-t", "nfsd", "nfsd", "/proc/fs/nfsd")
    call("mount", "-t", "tmpfs", "tmpfs", "/var/lib/nfs")
    for folder in ("/var/lib/nfs/sm", "/var/lib/nfs/sm.bak", "/var/lib/nfs/v4recovery"):
        Path(folder).mkdir()
    Path("/var/lib/nfs/etab").touch()
    Path("/run/rpcbind").mkdir()
    call("rpcbind")
    await_that("rpcbind listens", lambda: listens(111))
    call("rpc.statd", "--no-notify")
    call("rpc.mountd")
    call("rpc.nfsd", "--grace-time", "10", "4")


def export(folder: Path, squash: str = "no_root_squash") -> None:
    start_nfs()
    options = f"rw,no_subtree_check,fsid={next(EXPORT_IDS)},{squash}"
    call("exportfs", "-i", "-o", options, f"127.0.0.1:{folder}")


class Exported(Ext4):
    """Programs work through an NFS export of the disk, or of the mount over it."""

    features: ClassVar = Origin.features
    runs_every_step: ClassVar = False

    @contextmanager
    def reached(self, root: Path) -> Iterator[Path]:
        client = self.home / "client"
        client.mkdir()
        export(root)
        # That is where fcache finds the groups of the server's clients.
        append_to("/etc/group", f"second:x:{SECOND_GROUP}:{USER_NAME}")
        try:
            call("mount", "-t", "nfs", "-o", "vers=4.2", f"127.0.0.1:{root}", client)
            yield client
            call("umount", client)
        finally:
            call("umount", "-n", "/etc/group")
            call("exportfs", "-ua")


class Nfs4(Origin):
    version: ClassVar = "4.2"
    squash: ClassVar = "no_root_squash"

    def create(self) -> tuple[Path, Path]:
        return halves(self.export("ext4"))

    def export(self, kind: str) -> Path:
        disk = self.disk("export", kind)
        export(disk, self.squash)
        return disk

    def owner(self, uid: int) -> int:
        return NOBODY if uid == 0 and self.squash == "root_squash" else uid

    def mount(self) -> None:
        source = f"127.0.0.1:{self.home}/export"
        call("mount", "-t", "nfs", "-o", f"vers={self.version}", source, self.path)

    def unmount(self) -> None:
        # Each subvolume that was entered is a mount, and may expire while the others are unmounted.
        call("umount", "--lazy", self.path)

    def destroy(self) -> None:
        call("exportfs", "-ua")
        super().destroy()


class Nfs4Squash(Nfs4):
    squash: ClassVar = "root_squash"


class Nfs3(Nfs4):
    version: ClassVar = "3"


class Nfs3Squash(Nfs3):
    squash: ClassVar = "root_squash"


class Nfs4Btrfs(Nfs4):
    features: ClassVar = Origin.features | {Feature.SUBVOLUMES}

    def create(self) -> tuple[Path, Path]:
        return subvolumes(self.export("btrfs"))


@cache
def start_samba() -> None:
    """Shares whatever `SHARED` leads to when a client connects."""
    call("ip", "link", "set", "lo", "up")
    state = SCRATCH / "samba"
    state.mkdir()
    folders = ["private dir", "lock directory", "state directory", "cache directory"]
    folders += ["pid directory", "ncalrpc dir"]
    lines = ["[global]", "interfaces = lo", "bind interfaces only = yes", "smb ports = 445"]
    lines += ["load printers = no", f"log file = {state}/log"]
    lines += [f"{folder} = {state}" for folder in folders]
    lines += ["[export]", f"path = {SHARED}", "read only = no", ""]
    settings = state / "smb.conf"
    settings.write_text("\n".join(lines))
    call("smbpasswd", "-c", settings, "-s", "-a", USER_NAME, stdin=f"{PASSWORD}\n" * 2)
    subprocess.Popen(["smbd", "--daemon", "--configfile", settings], stdin=subprocess.DEVNULL)
    await_that("smbd listens", lambda: listens(445))


class Samba(Origin):
    """Logged in as the ordinary user."""

    time_step_ns: ClassVar = 100
    # The client closes a file a second late, and the server dates it then.
    unsteady: ClassVar = True

    def create(self) -> tuple[Path, Path]:
        start_samba()
        return halves(self.disk("export"))

    def owner(self, uid: int) -> int:
        return USER

    def mount(self) -> None:
        SHARED.unlink(missing_ok=True)
        SHARED.symlink_to(self.home / "export")
        # With the server's locks, which are mandatory, sqlite locks itself out.
        options = f"user={USER_NAME},password={PASSWORD},uid={USER},gid={USER},nobrl"
        call("mount", "-t", "cifs", "-o", options, "//127.0.0.1/export", self.path)


SHARES: dict[str, type[Origin]] = {
    "nfs3": Nfs3,
    "nfs3-squash": Nfs3Squash,
    "nfs4": Nfs4,
    "nfs4-squash": Nfs4Squash,
    "nfs4-btrfs": Nfs4Btrfs,
    "samba": Samba,
    "exported": Exported,
}
