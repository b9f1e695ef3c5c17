"""Does everyday work on each origin, bare and then through each mode, and compares."""

import argparse
import io
import multiprocessing
import os
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from fnmatch import fnmatch
from functools import partial

from .allowed import allowance, undocumented
from .compare import differences
from .filesystems import LOCAL, Origin
from .machine import USERS, Failed, furnish
from .run import BARE, MODES, ORDERED, Outcome, run
from .shares import SHARES
from .steps import STEPS
from .work import COMPLETED, END, Job, Step

ORIGINS = LOCAL | SHARES
REPEATS = 3


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/test-origins", description=__doc__)
    parser.add_argument(
        "origins",
        nargs="*",
        metavar="ORIGIN",
        help=f"by default {', '.join(LOCAL)}; under scripts/test-guest {', '.join(SHARES)}",
    )
    parser.add_argument(
        "--mode",
        action="append",
        choices=[*MODES, BARE],
        help=f"may be repeated; `{BARE}` compares the origin with itself, to find unsteady steps",
    )
    parser.add_argument(
        "--step", action="append", metavar="PATTERN", help="as in a shell; may be repeated"
    )
    parser.add_argument(
        "--verbose",
        action="store_true",
        help="print every difference, the steps that the origin cuts short, and fcache's log",
    )
    parser.add_argument(
        "--jobs",
        type=int,
        default=len(os.sched_getaffinity(0)),
        metavar="N",
        help="how many local origins run at once; by default one for each processor",
    )
    parser.add_argument("--in-guest", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_intermixed_args()
    options.origins = options.origins or list(SHARES if options.in_guest else LOCAL)
    options.mode = options.mode or list(MODES)
    for name in options.origins:
        if name not in ORIGINS:
            parser.error(f"there is no origin {name}")
    if options.jobs < 1:
        parser.error("--jobs takes 1 or more")
    for pattern in options.step or []:
        if not any(fnmatch(step.name, pattern) for step in STEPS):
            parser.error(f"no step matches {pattern}")
    options.step = options.step or ["*"]
    return options


class Trial:
    """One origin, and what is found on it."""

    def __init__(self, name: str, steps: list[Step], verbose: bool) -> None:
        self.name = name
        self.kind: type[Origin] = ORIGINS[name]
        self.verbose = verbose
        self.left_out = [s for s in steps if s.needs and s.needs not in self.kind.features]
        self.jobs = [Job(s, user) for user in USERS for s in steps if s not in self.left_out]
        # From a step and a difference to the users with whom it arises in each mode.
        self.faults: dict[tuple[str, str], dict[str, list[str]]] = defaultdict(dict)
        self.allowed: dict[str, set[str]] = defaultdict(set)

    def fault(self, step: str, text: str, mode: str, user: str = "") -> None:
        self.faults[step, text].setdefault(mode, []).append(user)

    def run_bare(self) -> Outcome:
        bare = run(self.kind, BARE, self.jobs)
        for job, record in bare.results.items():
            if record[END] == COMPLETED:
                continue
            if self.kind.runs_every_step or record[END].startswith("still running"):
                self.fault(job.step.name, record[END], BARE, job.user)
            elif self.verbose:
                print(f"  the bare origin ends {job.folder}: {record[END]}")
        return bare

    def run_mode(self, mode: str, bare: Outcome) -> None:
        jobs = self.jobs
        outcome = run(self.kind, mode, jobs, self.verbose)
        # A refused change stops the ordered log, and with it the jobs that follow.
        while mode == ORDERED and (culprits := [j for j in jobs if j.folder in outcome.trouble]):
            for job in culprits:
                self.blame(mode, job, [f"trouble {text}" for text in outcome.trouble[job.folder]])
            jobs = [job for job in jobs if job not in culprits]
            outcome = run(self.kind, mode, jobs, self.verbose)
        for text in outcome.trouble.get("", []):
            self.fault("the mount", text, mode)
        if mode == ORDERED and outcome.stuck:
            self.fault("the mount", "the log has stopped, so no step was compared", mode)
            return
        found = {job: self.faults_in(mode, job, outcome, bare) for job in jobs}
        for _ in range(REPEATS if self.kind.unsteady else 0):
            doubted = [job for job in jobs if found[job] and job.folder not in outcome.trouble]
            if not doubted:
                break
            bare, again = run(self.kind, BARE, doubted), run(self.kind, mode, doubted)
            for job in doubted:
                if not self.faults_in(mode, job, again, bare):
                    print(f"  did not repeat in {job.folder} ({mode}): {found[job][0]}")
                    found[job] = []
        for job, faults in found.items():
            self.blame(mode, job, faults)

    def faults_in(self, mode: str, job: Job, outcome: Outcome, bare: Outcome) -> list[str]:
        faults = []
        for text in differences(job, outcome, bare, self.kind.time_step_ns):
            if entry := allowance(self.name, mode, job.folder, text):
                self.allowed[entry.reason].add(job.step.name)
            else:
                faults.append(text)
        return faults

    def blame(self, mode: str, job: Job, faults: list[str]) -> None:
        for text in faults if self.verbose else faults[:1]:
            self.fault(job.step.name, text, mode, job.user)

    def report(self) -> None:
        for feature in dict.fromkeys(step.needs for step in self.left_out if step.needs):
            names = ", ".join(step.name for step in self.left_out if step.needs == feature)
            print(f"  left out for want of {feature.value}: {names}")
        for reason, steps in self.allowed.items():
            print(f"  allowed in {', '.join(sorted(steps))}: {reason}")
        for (step, text), modes in sorted(self.faults.items(), key=lambda fault: fault[0][0]):
            where = [
                f"{mode} as {users[0]}" if len(set(users)) == 1 and users[0] else mode
                for mode, users in modes.items()
            ]
            print(f"  FAILED {step} ({', '.join(where)})\n    {text}")


def passes(name: str, options: argparse.Namespace) -> bool:
    began = time.monotonic()
    print(name, flush=True)
    steps = [step for step in STEPS if any(fnmatch(step.name, p) for p in options.step)]
    trial = Trial(name, steps, options.verbose)
    try:
        bare = trial.run_bare()
    except Failed as failure:
        trial.fault("the run", str(failure), BARE)
    else:
        for mode in options.mode:
            try:
                trial.run_mode(mode, bare)
            except Failed as failure:
                trial.fault("the run", str(failure), mode)
    trial.report()
    count, seconds = len(trial.jobs) // len(USERS), time.monotonic() - began
    print(f"  {count} steps, {len(trial.faults)} differences, {seconds:.0f} s", flush=True)
    return not trial.faults


def passes_quietly(name: str, options: argparse.Namespace) -> tuple[bool, str]:
    with redirect_stdout(io.StringIO()) as report:
        return passes(name, options), report.getvalue()


def failures(options: argparse.Namespace) -> Iterator[str]:
    # The shares have their servers in common, so they take turns.
    together = [name for name in options.origins if name in LOCAL and options.jobs > 1]
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("fork")) as pool:
        verdicts = pool.map(partial(passes_quietly, options=options), together)
        for name, (passed, report) in zip(together, verdicts, strict=True):
            print(report, end="", flush=True)
            if not passed:
                yield name
    yield from (n for n in options.origins if n not in together and not passes(n, options))


def main() -> int:
    options = parse()
    furnish()
    failed = list(failures(options))
    for reason in undocumented():
        print(f"FAILED: a difference is allowed, but the manual does not say: {reason}")
    print(f"Failed on {', '.join(failed)}" if failed else "No origin differs")
    return 1 if failed or undocumented() else 0


if __name__ == "__main__":
    sys.exit(main())
