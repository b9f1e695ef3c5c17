"""Gives each contender the same work, prints a Markdown table and draws a chart.

Each has its own origin: sshfs, over a pipe that is delayed and limited in rate. Figures drift
between runs, so compare only within one, and run nothing else meanwhile.
"""

import argparse
import shutil
import sys
from pathlib import Path

from . import contenders, report
from .link import Link
from .machine import MIB, SCRATCH, Failed, call, describe
from .workloads import UNITS, Workloads

GROUPS = ["read", "tree", "programs", "scan", "write", "untar", "edit", "request"]
EVERYONE = [
    *contenders.PLAIN,
    "fcache:mode=writethrough",
    "fcache:mode=writeback",
    "fcache:mode=writeback,journal=data",
    "fcache:mode=writeback,exclusive",
    "fcache:mode=writeback,exclusive,writeback_cache",
    "fcache:mode=writeback,passthrough",
]


def contender_name(name: str) -> str:
    if name in contenders.PLAIN or name.startswith("fcache:"):
        return name
    raise argparse.ArgumentTypeError(f"choose from {', '.join(contenders.PLAIN)}, fcache:OPTIONS")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "scripts/benchmark",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("contenders", nargs="*", type=contender_name, default=EVERYONE, help="what to compare")
    add("--only", nargs="+", choices=GROUPS, default=GROUPS, help="groups of workloads")
    add("--rtt-ms", type=float, default=2, help="the link's round trip")
    add("--link-mb", type=float, default=125, help="the link's rate in MB/s")
    add("--large-mib", type=int, default=512, help="the size of the large file")
    add("--files", type=int, default=2000, help="the number of files in the tree")
    add("--repeats", type=int, default=3, help="warm reads and writes give the median of this many")
    add("--chart", type=Path, default=Path("target/benchmark.svg"), help="where the chart goes")
    return parser.parse_args()


def run(name: str, link: Link, workloads: Workloads, groups: list[str]) -> dict[str, float]:
    contender = contenders.create(name, SCRATCH / "contender", link)
    contender.remote.connect()
    contender.load(workloads.samples)
    contender.start()
    figures = {}
    for group in groups:
        for work, figure in getattr(workloads, group)(contender):
            print(f"{name}: {work} {figure:,.1f} {UNITS[work]}", file=sys.stderr)
            figures[work] = figure
    contender.stop()
    contender.remote.disconnect()
    shutil.rmtree(contender.home)
    return figures


def main() -> None:
    arguments = parse_arguments()
    link = Link(arguments.rtt_ms, arguments.link_mb)
    workloads = Workloads(SCRATCH, arguments.large_mib * MIB, arguments.files, arguments.repeats)
    groups = [group for group in GROUPS if group in arguments.only]
    results: report.Results = {}
    try:
        for name in arguments.contenders:
            results[name] = run(name, link, workloads, groups)
    except Failed as failure:
        sys.exit(f"benchmark: {failure}")
    finally:
        print(f"{describe()}; origin at {arguments.rtt_ms:g} ms and {arguments.link_mb:g} MB/s\n")
        for peer in ("rclone", "juicefs"):
            if peer in results:
                print(call(peer, "--version").splitlines()[0], end="\n\n")
        print(report.table(results))
        arguments.chart.parent.mkdir(parents=True, exist_ok=True)
        arguments.chart.write_text(report.chart(results))


if __name__ == "__main__":
    main()
