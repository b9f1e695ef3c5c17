"""Real programs on a real tree: a git checkout of this machine's Python library."""

import shutil
import sys
import sysconfig
from collections.abc import Callable, Iterator
from pathlib import Path

from .machine import backdate, call, timed

IMPORTS = """
import argparse, asyncio, csv, dataclasses, decimal, email.mime.multipart, http.server, json
import logging.config, multiprocessing.pool, pathlib, pydoc, sqlite3, tarfile, unittest.mock
import urllib.request, xml.dom.minidom
"""


class Library:
    def __init__(self, root: Path) -> None:
        unwanted = shutil.ignore_patterns("__pycache__", "*-packages", "config-*", "test", "tests")
        shutil.copytree(sysconfig.get_path("stdlib"), root, ignore=unwanted)
        backdate(root)
        # The bytecode holds the dates of its sources, so they stay as they are from here on.
        call(sys.executable, "-m", "compileall", "-q", root)
        self.files = sum(path.is_file() for path in root.rglob("*"))
        identity = ("-c", "user.name=benchmark", "-c", "user.email=benchmark@localhost")
        call("git", "-C", root, "init", "--quiet")
        # Each contender's copy has its own inode numbers and ctimes, and may round the times.
        call("git", "-C", root, "config", "core.checkStat", "minimal")
        call("git", "-C", root, "config", "core.trustCtime", "false")
        call("git", "-C", root, "add", ".")
        call("git", "-C", root, *identity, "commit", "--quiet", "--message=library")
        call("git", "-C", root, "gc", "--quiet")

    def programs(self, root: Path) -> Iterator[tuple[str, Callable[[], float]]]:
        """Each one's name, and a function that runs it on the copy at `root` and gives its rate."""

        def rate(count: int, *command: str | Path) -> Callable[[], float]:
            return lambda: count / timed(lambda: call(*command))

        start = f"import sys; sys.path.insert(0, {str(root)!r}){IMPORTS}"
        yield "git_status", rate(self.files, "git", "-C", root, "status", "--short")
        yield "grep", rate(self.files, "grep", "-rc", "--exclude-dir=.git", "import", root)
        yield "python_start", rate(1, sys.executable, "-B", "-c", start)
