"""`schatten scan` on the labelled DARPA 1998 network records, beside a script written for that one file.

Give it darpa_original.csv, or a zip of that: lines of source, target, minute and the attack's name, or "-".
"""

import argparse
import json
import sys
import tempfile
import zipfile
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

FORMAT = "%m/%d/%Y-%H:%M"
ATTACK = 50  # records that make a window an attack, as in the AnoGraph paper


def load(path):
    """Return the encoded sources, targets and times, each record's minute (−1 for an invalid date), and its label."""
    archive = zipfile.is_zipfile(path) and zipfile.ZipFile(path)
    names = pyarrow.csv.ReadOptions(column_names=["source", "target", "time", "label"])
    table = pyarrow.csv.read_csv(archive.open(archive.namelist()[0]) if archive else path, names)
    source, target, stamp = (table[name].combine_chunks().dictionary_encode() for name in names.column_names[:3])
    seconds = pc.strptime(stamp.dictionary, FORMAT, "s", error_is_null=True).cast("int64").fill_null(-60)
    return source, target, stamp, seconds.to_numpy()[stamp.indices] // 60, table["label"].combine_chunks()


def by_window(numbers):
    order = np.argsort(numbers, kind="stable")
    return [
        lines
        for lines in np.split(order, np.unique(numbers[order], return_index=True)[1][1:])
        if numbers[lines[0]] >= 0
    ]


def script(path, minutes):
    """Return each window's Frobenius and spectral norms, with all the records in memory and no keys or scores."""
    source, target, _, minute, _ = load(path)
    sources, targets, norms = source.indices.to_numpy(), target.indices.to_numpy(), []
    for lines in by_window(minute // minutes):
        (rows, i), (cols, j) = (np.unique(side[lines], return_inverse=True) for side in (sources, targets))
        a = np.bincount(i * len(cols) + j, minlength=len(rows) * len(cols)).reshape(len(rows), -1).astype(float)
        squares = np.linalg.eigvalsh(a @ a.T if len(rows) < len(cols) else a.T @ a)
        norms.append([squares.sum() ** 0.5, squares[-1] ** 0.5])
    return norms


def auc(labels, scores):
    from scipy.stats import mannwhitneyu

    return mannwhitneyu(scores[labels], scores[~labels]).statistic / labels.sum() / (~labels).sum()


def episodes(numbers, kinds, attack):
    """Yield the lines of each run of windows that has one attack's label, with gaps of at most one window."""
    for kind in np.unique(kinds[attack]):
        lines = np.flatnonzero((kinds == kind) & (numbers >= 0))
        lines = lines[np.argsort(numbers[lines], kind="stable")]
        yield from (
            run for run in np.split(lines, np.flatnonzero(np.diff(numbers[lines]) > 2) + 1) if len(run) >= ATTACK
        )


def main(path):
    from benchmarks.measure import seconds
    from tests.support.processes import run

    def scan(file, *flags):
        """The empty windows that carry gaps are left out, since they have no records to be labelled by."""
        listed = json.loads(run("schatten", "scan", file, "--json", *flags, check=True).stdout)["windows"]
        return [window for window in listed if window["updates"]]

    source, target, stamp, minute, label = load(path)
    attack, kinds = pc.not_equal(label, "-").to_numpy(False), label.dictionary_encode().indices.to_numpy()
    reading = "--columns", "row,col,time,-", "--time-format", FORMAT, "--skip-bad-lines"
    for minutes in (10, 30, 60, 240):
        found, windows = scan(path, "--window", f"{minutes}m", *reading), by_window(minute // minutes)
        np.testing.assert_allclose(
            [[w[n]["estimate"] for n in ("frobenius", "top")] for w in found], script(path, minutes)
        )
        numbers, first_types = minute // minutes, Counter()
        findings = {numbers[lines[0]]: w["findings"] for w, lines in zip(found, windows, strict=True)}
        runs = list(episodes(numbers, kinds, attack))
        for lines in runs:
            hosts = {host for side in (source, target) for host in side.take(lines).to_pylist()}
            during = (f for number in np.unique(numbers[lines]) for f in findings[number])
            first_types.update([f["type"] for f in during if hosts & {*f["rows"][:3], *f["cols"][:3]}][:1])
        clean = findings.keys() - set(np.unique(numbers[attack]))
        false = Counter(f["type"] for number in clean for f in findings[number])
        print(
            f"{minutes} min: {first_types.total()} of {len(runs)} episodes named, {dict(first_types)}; "
            f"in {len(clean):,} clean windows, {dict(false)}"
        )

    times = [
        (
            seconds(lambda: scan(path, "--window", "30m", *reading)),
            seconds(lambda: run(sys.executable, __file__, path, "--script", check=True)),
        )
        for _ in range(3)
    ]
    print("seconds: scan {:.1f}, the script {:.1f}".format(*np.min(times, axis=0)))

    # The papers number the minutes that occur, and take thirty at a time.
    ticks = (pc.rank(stamp.dictionary).to_numpy().astype(np.int64))[stamp.indices]
    with tempfile.NamedTemporaryFile() as file:
        pyarrow.parquet.write_table(pa.table({"source": source, "target": target, "time": ticks}), file.name)
        found = scan(file.name, "--window", 30)
    labels = np.array([attack[lines].sum() >= ATTACK for lines in by_window(ticks // 30)])
    print(f"{len(labels):,} windows, {labels.sum()} with an attack")
    for name in ("frobenius", "top", "updates", "score"):
        figures = [w[name]["estimate"] if isinstance(w[name], dict) else w[name] or 0 for w in found]
        print(f"AUC of {name}: {auc(labels, np.array(figures)):.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("--script", action="store_true", help="run only the script")
    arguments = parser.parse_args()
    script(arguments.path, 30) if arguments.script else main(arguments.path)
