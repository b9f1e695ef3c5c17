"""How the outcome of a job through a mount differs from its outcome on the bare origin."""

from collections.abc import Iterator

from .run import Outcome
from .tree import CLOCK
from .work import END, Job, Record


def brief(text: str | None) -> str:
    if text is None:
        return "nothing"
    return text if len(text) <= 160 else f"{text[:100]}...{text[-57:]}"


def unequal(aspect: str, got: Record, *bare: Record) -> Iterator[str]:
    """The entries of `got` that are in none of the bare origin's records."""
    for key in bare[0] | got:
        # The listing of its folder tells of a file that only one side has.
        presence = f"{key.rpartition(': ')[0]}: stat"
        if key.endswith(f": {CLOCK}") or (presence in got) != (presence in bare[0]):
            continue
        if all(got.get(key) != one.get(key) for one in bare):
            yield f"{aspect} {brief(key)}: {brief(got.get(key))}; bare: {brief(bare[0].get(key))}"


def redated(job: Job, outcome: Outcome, time_step_ns: int) -> dict[str, int]:
    """The files whose stored mtime is not the one that was shown, and by how much."""
    shown, stored = outcome.shown[job], outcome.stored[job]
    keys = [key for key in shown if key.endswith(f": {CLOCK}") and key in stored]
    gaps = {key: int(stored[key]) - int(shown[key]) for key in keys}
    return {key: gap for key, gap in gaps.items() if abs(gap) >= time_step_ns}


def differences(job: Job, got: Outcome, bare: Outcome, time_step_ns: int) -> Iterator[str]:
    yield from (f"trouble {text}" for text in got.trouble.get(job.folder, []))
    results, expected = got.results[job], bare.results[job]
    if results[END] != expected[END]:
        # Of a step that ended early, the missing answers say nothing more.
        common = results.keys() & expected.keys()
        results = {key: value for key, value in results.items() if key in common}
        expected = {key: value for key, value in expected.items() if key in common}
    yield from unequal("result", results, expected)
    # The origin's client may show stale attributes for a while, which the mount need not copy.
    yield from unequal("shown", got.shown[job], bare.stored[job], bare.shown[job])
    yield from unequal("stored", got.stored[job], bare.stored[job])
    excused = redated(job, bare, time_step_ns)
    for key, gap in redated(job, got, time_step_ns).items():
        if key not in excused:
            yield f"stored {brief(key)}: {'later' if gap > 0 else 'earlier'} than the mount showed"
