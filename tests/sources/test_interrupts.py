"""Ctrl-C in the middle of a pass. It is sent in a process of its own, when a given batch is read."""

import subprocess
import sys

import pytest

SCRIPT = """
import itertools, os, signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may have set it to be ignored
import duckdb, pyarrow.dataset as ds
from binsframe import Bins, limits
from binsframe.sources.arrow import ArrowFrame

limits.SMALL_SCAN_ROWS, limits.SCAN_BATCH_ROWS = 1500, 1000
data = duckdb.connect().sql("select hash(i) % 1000 x, hash(-i) % 999 y from range(20000) t(i)")
if sys.argv[1] == "dataset":
    data = ds.dataset(data.to_arrow_table().to_batches(1000))
expected, convert = Bins(data).reg("y", "x", nbins=3), ArrowFrame._converted


def interrupting(*arguments):
    if next(batches) == fatal:
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.1)
    return convert(*arguments)


ArrowFrame._converted = interrupting
for fatal in (0, 5, 12, 30, 50):
    batches = itertools.count()
    try:
        Bins(data).reg("y", "x", nbins=3)
    except KeyboardInterrupt:
        print("interrupted")
    time.sleep(0.5)  # polars interrupts any query that begins before its threads have stopped
print(Bins(data).reg("y", "x", nbins=3).equals(expected))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="os.kill ends the process there")
@pytest.mark.parametrize("source", ["duckdb", "dataset"])
def test_ctrl_c_is_a_keyboard_interrupt_and_the_source_can_be_read_again(source):
    done = subprocess.run([sys.executable, "-c", SCRIPT, source], capture_output=True, text=True)
    assert done.stdout.split() == ["interrupted"] * 5 + ["True"], done.stderr
