"""Time a call and take its peak memory, in a process of its own."""

import contextlib
import io
import json
import statistics
import subprocess
import sys
import threading
import time
import warnings

import psutil

LEAST_SECONDS, ENOUGH_SECONDS = 2, 10


class PeakMemory(threading.Thread):
    """Samples the resident memory of this process, and of its children if asked."""

    def __init__(self, children=False):
        super().__init__(daemon=True)
        self._process, self._children, self._done = psutil.Process(), children, threading.Event()
        self.before = self.peak = self._resident()

    def _resident(self):
        processes = [self._process, *(self._process.children(recursive=True) if self._children else [])]
        return sum(process.memory_info().rss for process in processes)

    def run(self):
        while not self._done.wait(0.05 if self._children else 0.002):
            self.peak = max(self.peak, self._resident())

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self.join()
        self.peak = max(self.peak, self._resident())


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        yield


def timed(call):
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def measure(call, repeats):
    """Memory comes from the first run. A quick call is repeated more often, and a slow one less."""
    with PeakMemory() as memory:
        seconds, result = timed(call)
    times = [seconds]
    while sum(times) < LEAST_SECONDS or (len(times) < repeats and sum(times) < ENOUGH_SECONDS):
        times.append(timed(call)[0])
    return {"seconds": statistics.median(times), "megabytes": (memory.peak - memory.before) / 1e6}, result


def in_own_process(script, *arguments, timeout=None):
    """Run `script --child ARGUMENTS`, which prints JSON on its last line."""
    command = [sys.executable, script, "--child", *map(str, arguments)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=timeout)
    except subprocess.TimeoutExpired:
        return {"error": f"stopped after {timeout} s"}
    if done.returncode:
        return {"error": (done.stderr.strip().splitlines() or ["killed"])[-1][:80]}
    return json.loads(done.stdout.splitlines()[-1])


def in_turns(runs, rounds):
    """Each run's median figures. Taking turns lets a shared machine's slow spells fall on all of them alike."""
    found = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            if not any("error" in result for result in found[name]):
                found[name].append(run())
    return {name: results[-1] if "error" in results[-1] else _medians(results) for name, results in found.items()}


def _medians(results):
    return results[0] | {key: statistics.median(own[key] for own in results) for key in ("seconds", "megabytes")}
