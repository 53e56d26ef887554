"""Timing and memory, for work in this process and for whole commands."""

import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

SHARED = Path(__file__).resolve().parents[2] / "shared"
RTBMI = [sys.executable, "-P", "-m", "rtbmi"]


class Line(NamedTuple):
    work: str
    measured: str
    figure: str
    target: str
    met: bool | None  # None where there is no target


def at_most(work, ours, theirs, limit):
    target = f"≤ {limit} ×" if limit else ""
    return Line(
        work, f"{ours:.3g} s against {theirs:.3g} s", f"{ours / theirs:.2g} ×", target, limit and ours <= limit * theirs
    )


def under(work, seconds, size, gigabytes):
    return Line(work, f"{seconds:.3g} s", f"{size / 1e9:.2f} GB", f"< {gigabytes} GB", size < gigabytes * 1e9)


def best(function, repeats=5):
    """The shortest time, since other work on the machine can only add to it."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def in_turns(works, repeats=5):
    """Return the best time of each of the works. They take turns, so that the machine's moods fall on all alike."""
    turns = [[best(work, 1) for work in works] for _ in range(repeats)]
    return [min(times) for times in zip(*turns, strict=True)]


def command(arguments, output=subprocess.DEVNULL, **environment):
    """Seconds, and the peak resident memory of the process and its children together."""
    start, peak = time.perf_counter(), 0
    env = {**os.environ, **{name: str(value) for name, value in environment.items()}}
    process = psutil.Popen(list(map(str, arguments)), env=env, stdout=output, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(p.memory_info().rss for p in [process, *process.children(recursive=True)]))
        with suppress(psutil.TimeoutExpired):
            if status := process.wait(0.1):
                raise RuntimeError(f"{arguments} ended with status {status}")
    if process.returncode:
        raise RuntimeError(f"{arguments} ended with status {process.returncode}")
    return time.perf_counter() - start, peak


def python(code, *arguments, **environment):
    return command([sys.executable, "-P", "-c", code, *arguments], **environment)


def at_least(work, ours, theirs, factor):
    target = f"≥ {factor:,} ×" if factor else ""
    speed = f"{theirs / ours:,.0f} ×" if theirs > 20 * ours else f"{theirs / ours:.2f} ×"
    return Line(
        work,
        f"{ours:.3g} s against {float(f'{theirs:.3g}'):,g} s",
        f"{speed} faster",
        target,
        factor and theirs >= factor * ours,
    )
