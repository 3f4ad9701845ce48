"""Time binsframe beside its peers: `python tests/benchmarks/speed.py [CASE ...] [--alone]`."""

import argparse
import json
import statistics
import subprocess
import sys
from functools import partial

import numpy as np
from cases import CASES, PEERS, make_data
from measure import in_own_process, in_turns, measure, quietly


def child(name, package, repeats):
    case = CASES[name]
    call = case.calls[package]

    def frame(rows):
        data = make_data(rows, **case.data)
        return data.to_pandas() if package in case.pandas else data

    with quietly():
        call(frame(min(case.rows, 50_000)))  # imports and compilation are not timed
        data = frame(case.rows)
        figures, answers = measure(lambda: call(data), int(repeats))
    print(json.dumps(figures | {"answers": {key: values.tolist() for key, values in answers.items()}}))


def disagreement(ours, theirs):
    """The largest difference among the answers that both give, relative to their size."""
    gaps = []
    for key in ours.keys() & theirs.keys():
        one, other = np.array(ours[key]), np.array(theirs[key])
        gaps.append(np.abs(one - other).max() / np.abs(one).max() if one.shape == other.shape else np.inf)
    return max(gaps, default=None)


def against(target, is_met):
    return f" (target {target}×{'' if is_met else ', missed'})"


def report(case, package, results):
    """A row of the table, and whether the answers agree as they should."""
    result, ours = results[package], results["binsframe"]
    cells, agrees = [case.title, f"{case.rows:,}", package], True
    if "error" in result:
        return [*cells, result["error"], "", "", ""], package != "binsframe"
    cells += [f"{result['seconds']:.3f}", f"{result['megabytes']:,.0f}", "", ""]
    if package != "binsframe" and "error" not in ours:
        ratio = result["seconds"] / ours["seconds"]
        cells[-2] = f"{ratio:.1f}× faster" if package in PEERS else f"{1 / ratio:.1f}× as long"
        fastest = min(PEERS, key=lambda peer: results.get(peer, {}).get("seconds", np.inf))
        if case.target and package == fastest:
            cells[-2] += against(case.target, ratio >= case.target)
        if case.ceiling and package == case.ceiling[0]:
            cells[-2] += against(case.ceiling[1], 1 / ratio <= case.ceiling[1])
        if case.memory_ceiling and package == case.memory_ceiling[0]:
            times = ours["megabytes"] / result["megabytes"]
            cells[-2] += f"; {times:.1f}× the memory" + against(case.memory_ceiling[1], times <= case.memory_ceiling[1])
        gap = disagreement(ours["answers"], result["answers"])
        if gap is not None and case.tolerance is not None:
            agrees = gap <= case.tolerance
            cells[-1] = f"{gap:.0e}" + ("" if agrees else " DISAGREES")
    return cells, agrees


def import_seconds():
    """Beyond polars and pandas, in a new interpreter."""
    code = (
        "import time, polars, pandas; start = time.perf_counter(); import binsframe; print(time.perf_counter() - start)"
    )
    return statistics.median(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--alone", action="store_true", help="leave the peers out")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--rounds", type=int, default=1, help="processes for each call, which take turns")
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return child(*options.child)
    print("| Case | Rows | Call | Median, s | Peak MB beyond the input | binsframe is | Answers differ by |")
    print("|---|--:|---|--:|--:|--:|--:|")
    all_agree = True
    for name in options.cases:
        packages = [package for package in CASES[name].calls if not (options.alone and package in PEERS)]
        runs = {each: partial(in_own_process, __file__, name, each, options.repeats, timeout=100) for each in packages}
        results = in_turns(runs, options.rounds)
        for package in packages:
            cells, agrees = report(CASES[name], package, results)
            if package != "binsframe":
                cells[:2] = "", ""
            print("| " + " | ".join(cells) + " |", flush=True)
            all_agree &= agrees
    print()
    print(f"`import binsframe`, beyond polars and pandas: {import_seconds():.2f} s (target 0.15 s)")
    return int(not all_agree)


if __name__ == "__main__":
    sys.exit(main())
