"""Findings on real streams with known events, and their false alarms against `alarms_per_week`.

Give it a folder with a Parquet file of time, row, col and delta for each stream, and `streams.json`:

    {"NAME": {"window": seconds, "events": [{"start", "end", "keys"}], "neutral": [[start, end]], "peers": {…}}}

Times are Unix seconds. In a neutral range a finding is neither right nor wrong. A stream with `peers` is from the
Numenta Anomaly Benchmark, and they are its published raw scores under the standard profile.
"""

import argparse
import json
import math
from collections import Counter
from pathlib import Path

import pyarrow.parquet

import schatten
from schatten_sketches.timeline.times import WEEK, time_of

FALSE_ALARM = 0.11  # its cost in NAB's standard profile, where a hit earns up to 1 and a miss costs 1


def nab_score(starts, events, times, seconds):
    """Return the raw score. The earliest finding in an event counts, and a false alarm just after one costs less."""

    def worth(lateness):
        """Lateness is −1 at an event's start and 0 at its end, in units of its length."""
        return -math.tanh(2.5 * lateness) if lateness <= 3 else -1.0

    probation, total = times[min(len(times) * 15 // 100, 750)], 0.0
    left = {start for start in starts if start + seconds > probation}
    for event in events:
        inside = {start for start in left if event["start"] - seconds < start <= event["end"]}
        left -= inside
        length = event["end"] - event["start"] + seconds
        total += worth(max((min(inside) - event["end"] - seconds) / length, -1)) / worth(-1) if inside else -1
    for start in left:
        last = max((event for event in events if event["end"] < start), key=lambda event: event["end"], default=None)
        total += FALSE_ALARM * (worth((start - last["end"]) / (last["end"] - last["start"])) if last else -1)
    return total


def measured(table, stream, rate):
    seconds, events = stream["window"], stream["events"]
    windows = schatten.scan(table, seconds, keys="text", alarms_per_week=rate)
    findings = [(time_of(w["start"]), {*f["rows"][:3], *f["cols"][:3]}) for w in windows for f in w["findings"]]
    starts, times = {start for start, _ in findings}, sorted(table["time"].to_pylist())

    def is_found(event):
        during = (keys for start, keys in findings if event["start"] - seconds < start < event["end"])
        return any(not event["keys"] or keys & set(event["keys"]) for keys in during)

    excused = [(event["start"], event["end"]) for event in events] + stream["neutral"]
    unexplained = sum(not any(first - seconds < start < end for first, end in excused) for start in starts)
    counts = Counter(events=len(events), found=sum(map(is_found, events)), unexplained=unexplained)
    counts["weeks"] = (times[-1] - times[0]) / WEEK
    if "peers" in stream:
        counts.update({"Schatten": nab_score(starts, events, times, seconds)} | stream["peers"])
    return counts


def summary(counts):
    weekly = counts["unexplained"] / counts["weeks"]
    text = f"{counts['found']} of {counts['events']} found, {counts['unexplained']} unexplained ({weekly:.2f} a week)"
    scored = counts.keys() - {"events", "found", "unexplained", "weeks"}
    return text + "".join(f"; {who} {50 + 50 * counts[who] / counts['events']:.1f}" for who in sorted(scored))


def main(folder, rates):
    streams = json.loads((folder / "streams.json").read_text())
    for rate in rates:
        totals = {"NAB": Counter(), "others": Counter()}
        for name, stream in streams.items():
            counts = measured(pyarrow.parquet.read_table(folder / f"{name}.parquet"), stream, rate)
            totals["NAB" if "peers" in stream else "others"].update(counts)
            if rate == 1:
                print(f"  {name}: {summary(counts)}")
        for group, counts in totals.items():
            if counts:
                print(f"alarms_per_week {rate:g}, {group}: {summary(counts)}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rates", type=float, nargs="+", default=[1, 0.3, 3, 10])
    main(**vars(parser.parse_args()))
