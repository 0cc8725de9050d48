"""`drift` on real sentence embeddings, beside what people use: the distance between means, and a classifier.

Each stream has hourly windows whose mix of topics follows the time of day, whose size varies, and in which some texts
repeat. A change begins at one window. The other two methods compare a window with the 24 before it, and alarm at four
robust deviations above their own past. In the clean weeks, alarms within three windows of another count once.
"""

import argparse
import warnings

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from benchmarks.glosses import glosses
from schatten import scan
from tests.support.embeddings import drifts, hourly, unit

HISTORY, CLEAN, SLOW = 24, 168, 72  # windows
ONSET = 48
HELD_BACK = (13, 26)  # WordNet's foods, and its states, most of which are diseases


class Traffic:
    def __init__(self, data, usual, rng):
        self.data, self.usual, self.rng = data, usual, rng
        self.pool = np.flatnonzero(~np.isin(data.topics, HELD_BACK))
        self.phases = rng.uniform(0, 2 * np.pi, data.topics.max() + 1)[data.topics[self.pool]]
        self.popularity = rng.lognormal(0, 1, len(self.pool))
        self.basis = np.linalg.svd(data.vectors[self.pool[::10]], full_matrices=False)[2]

    def texts(self, hour, volume=1):
        weights = self.popularity * (1 + 0.3 * np.cos(2 * np.pi * hour / 24 + self.phases))
        count = round(volume * self.usual * (1 - 0.3 * np.cos(2 * np.pi * hour / 24)) * self.rng.lognormal(0, 0.1))
        return self.rng.choice(self.pool, count, p=weights / weights.sum())

    def clean(self, hour, volume=1):
        return self.data.vectors[self.texts(hour, volume)]

    def with_topic(self, hour, share):
        texts, topic = self.texts(hour), np.flatnonzero(self.data.topics == self.rng.choice(HELD_BACK))
        return self.data.vectors[
            np.where(self.rng.random(len(texts)) < share, self.rng.choice(topic, len(texts)), texts)
        ]

    def collapsed(self, hour, kept):
        return unit((self.clean(hour) @ self.basis.T * np.where(np.arange(384) < 32, 1, kept)) @ self.basis)

    def rotated(self, hour):
        return self.clean(hour) @ np.linalg.qr(self.rng.normal(size=(384, 384)))[0]

    def rotated_about_its_mean(self, hour):
        rows = self.clean(hour)
        mean = rows.mean(axis=0)
        return mean + (rows - mean) @ np.linalg.qr(self.rng.normal(size=(384, 384)))[0]


CHANGES = {
    "another model: a rotation": Traffic.rotated,
    "the same, with the mean kept": Traffic.rotated_about_its_mean,
    "the wrong pooling": lambda traffic, hour: traffic.data.first_tokens[traffic.texts(hour)],
    "a new topic in 30%": lambda traffic, hour: traffic.with_topic(hour, 0.3),
    "a new topic in 10%": lambda traffic, hour: traffic.with_topic(hour, 0.1),
    "a new topic in 3%": lambda traffic, hour: traffic.with_topic(hour, 0.03),
    "the tail falls to half": lambda traffic, hour: traffic.collapsed(hour, 0.5),
}
VOLUMES = (2, 1, 0.5, 1, 6, 1, 0.1, 1)


def by_drift(windows):
    return list(drifts(scan(hourly(windows), "1h")))


def between_means(window, earlier, rng):
    return np.linalg.norm(window.mean(axis=0) - earlier.mean(axis=0))


def by_a_classifier(window, earlier, rng):
    rows = np.r_[window, earlier[rng.choice(len(earlier), len(window))]]
    is_new, is_training = np.arange(len(rows)) < len(window), np.arange(len(rows)) % 2 == 0
    model = LogisticRegression().fit(rows[is_training], is_new[is_training])
    return roc_auc_score(is_new[~is_training], model.decision_function(rows[~is_training]))


def alarms_of(measure):
    def alarms(windows):
        rng, values, found = np.random.default_rng(0), [], []
        for n in range(4, len(windows)):
            value = measure(windows[n], np.concatenate(windows[max(n - HISTORY, 0) : n]), rng)
            if n >= HISTORY:
                middle = np.median(values)
                if value > middle + 4 * 1.483 * np.median(np.abs(values - middle)):
                    found.append(n)
            values.append(value)
        return found

    return alarms


METHODS = {"drift": by_drift, "means": alarms_of(between_means), "classifier": alarms_of(by_a_classifier)}


def events(alarms):
    return sum(n - 3 > before for before, n in zip([-9, *alarms], alarms, strict=False))


def run(data, usual, seeds):
    results = {name: {method: [] for method in METHODS} for name in (*CHANGES, "slow", "volume", "false alarms")}
    for seed in seeds:
        traffic = Traffic(data, usual, np.random.default_rng(seed))
        week = [traffic.clean(hour) for hour in range(HISTORY + CLEAN)]
        slow = [traffic.collapsed(ONSET + n, 1 - 0.9 * n / SLOW) for n in range(SLOW)]
        volumes = [traffic.clean(ONSET + n, volume) for n, volume in enumerate(VOLUMES)]
        # One stream has all the sudden changes, with enough clean windows between them for each to be reported.
        sudden, places = week[:ONSET], {}
        for name, change in reversed(CHANGES.items()):
            places[name] = len(sudden)
            sudden += [change(traffic, len(sudden)), *(traffic.clean(len(sudden) + n) for n in range(1, HISTORY + 2))]
        for method, alarms in METHODS.items():
            found = alarms(sudden)
            for name, place in places.items():
                results[name][method].append(place in found)
            results["slow"][method].append(next((n - ONSET for n in alarms(week[:ONSET] + slow) if n >= ONSET), None))
            results["volume"][method].append(sum(n >= ONSET for n in alarms(week[:ONSET] + volumes)))
            results["false alarms"][method].append(events(alarms(week)))
    print(f"about {usual:,} rows a window, {len(seeds)} seeds")
    for name, by_method in results.items():
        cells = (f"{method} {found if name == 'slow' else sum(found)}" for method, found in by_method.items())
        print(f"  {name}: {', '.join(cells)}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12, 13])
    parser.add_argument("--rows", type=int, nargs="+", default=[200, 2000])
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for usual in given.rows:
        run(glosses(), usual, given.seeds)


if __name__ == "__main__":
    main()
