"""A slow origin with no network: sshfs and sftp-server, joined by a delayed, rate-limited pipe."""

import multiprocessing
import os
import queue
import socket
import subprocess
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from .machine import await_that, call


@dataclass(frozen=True)
class Link:
    round_trip_ms: float
    megabytes_per_second: float

    def carry(self, source: socket.socket, sink: socket.socket) -> None:
        """One direction. Bytes queue for the wire, cross it, and arrive half a round trip later."""
        in_flight: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()

        def deliver() -> None:
            while (packet := in_flight.get())[1]:
                if (early := packet[0] - time.monotonic()) > 0:
                    time.sleep(early)
                sink.sendall(packet[1])
            sink.shutdown(socket.SHUT_WR)

        threading.Thread(target=deliver).start()
        wire_free = 0.0
        while data := source.recv(128 * 1024):
            crossing = len(data) / (self.megabytes_per_second * 1e6)
            wire_free = max(wire_free, time.monotonic()) + crossing
            in_flight.put((wire_free + self.round_trip_ms / 2000, data))
        in_flight.put((0, b""))


class Remote:
    """The directory `served`, seen at `point` through a link."""

    def __init__(self, served: Path, point: Path, link: Link | None) -> None:
        self.served, self.point, self.link = served, point, link
        self.requests = point.with_name("requests")
        self._programs: list[subprocess.Popen[bytes]] = []
        self._carriers: list[multiprocessing.Process] = []
        point.mkdir()

    def connect(self, log_level: str = "QUIET") -> None:
        client_end, server_end = socket.socketpair()
        if self.link:
            near, (far, server_end) = server_end, socket.socketpair()
            # A process for each direction, so that neither waits for the other's interpreter lock.
            self._carriers = [
                multiprocessing.Process(target=self.link.carry, args=ends, daemon=True)
                for ends in [(near, far), (far, near)]
            ]
            for carrier in self._carriers:
                carrier.start()
        server = ["/usr/lib/openssh/sftp-server", "-e", "-l", log_level]
        client = ["sshfs", f"server:{self.served}", str(self.point), "-f", "-opassive,allow_other"]
        with self.requests.open("w") as log:
            self._programs = [
                subprocess.Popen(command, stdin=end.fileno(), stdout=end.fileno(), stderr=log)
                for command, end in [(server, server_end), (client, client_end)]
            ]
        await_that("sshfs has mounted", lambda: os.path.ismount(self.point), 30)

    def disconnect(self) -> None:
        call("umount", "--lazy", self.point)
        for carrier in self._carriers:
            carrier.kill()
            carrier.join()
        for program in self._programs:
            program.kill()
            program.wait()

    def bytes_moved(self) -> int:
        """What the server has written so far: to its files, and as replies to the link."""
        return int(Path(f"/proc/{self._programs[0].pid}/io").read_text().split()[3])
