"""Runs jobs in a process of their user, so that one that hangs can be killed."""

import multiprocessing
import os
import signal
from collections.abc import Callable
from multiprocessing.connection import Connection

from .machine import SECOND_GROUP, TIMEOUT_SECONDS, USERS, Failed
from .work import END, Job, Record

# A task gets its job, and a function that waits until the origin has that job's changes.
Task = Callable[[Job, Callable[[], None]], Record]


def run(jobs: list[Job], task: Task, drain: Callable[[Job], None]) -> dict[Job, Record]:
    records: dict[Job, Record] = {}
    for user, uid in USERS.items():
        while left := [job for job in jobs if job.user == user and job not in records]:
            ours, theirs = multiprocessing.Pipe()
            process = multiprocessing.get_context("fork").Process(
                target=serve, args=(uid, left, task, theirs)
            )
            process.start()
            theirs.close()
            with ours:
                try:
                    collect(left, ours, drain, records)
                except TimeoutError:
                    os.killpg(process.pid or 0, signal.SIGKILL)
            process.join(TIMEOUT_SECONDS)
    return records


def collect(
    jobs: list[Job], pipe: Connection, drain: Callable[[Job], None], records: dict[Job, Record]
) -> None:
    for job in jobs:
        while job not in records:
            if not pipe.poll(TIMEOUT_SECONDS):
                records[job] = {END: f"still running after {TIMEOUT_SECONDS:g} s"}
                raise TimeoutError
            try:
                record = pipe.recv()
            except EOFError:
                raise Failed(f"the process of {job.folder} died") from None
            if record is None:
                drain(job)
                pipe.send(None)
            else:
                records[job] = record


def serve(uid: int, jobs: list[Job], task: Task, pipe: Connection) -> None:
    def drain() -> None:
        pipe.send(None)
        pipe.recv()

    os.setsid()
    os.setgroups([SECOND_GROUP] if uid else [])
    os.setresgid(uid, uid, uid)
    os.setresuid(uid, uid, uid)
    for job in jobs:
        pipe.send(task(job, drain))
