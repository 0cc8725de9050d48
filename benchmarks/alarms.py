"""The verdict's false alarms on generated traffic, and the smallest events that it catches."""

import numpy as np

from tests.support.streams import DAY, HOUR, RATES, block, flows, judged, traffic, unusual

DAYS, SEEDS, USUAL = 14, 3, 2000


def false_alarms():
    print(f"false alarms in {SEEDS} runs of {DAYS} days: on the first two days + later, of all windows")
    for name, rate in RATES.items():
        cells = []
        for seconds in (600, HOUR):
            count = DAYS * DAY // seconds
            runs = (traffic(rate, count, seconds, np.random.default_rng(seed), USUAL) for seed in range(SEEDS))
            days = np.array([place * seconds / DAY for run in runs for place in unusual(judged(run, seconds))])
            cells.append(f"{seconds // 60} min: {np.sum(days < 2)} + {np.sum(days >= 2)} of {SEEDS * count}")
        print(f"{name:16}", "; ".join(cells))


def caught(event, runs=20):
    found = 0
    for seed in range(runs):
        windows = traffic(RATES["steady"], 49, HOUR, rng := np.random.default_rng(seed), USUAL)
        windows[-1].append(event(rng))
        found += judged(windows)[-1]["unusual"]
    return f"{found}/{runs}"


def main():
    false_alarms()
    for side in (2, 3, 4, 5):
        print(f"a {side} × {side} block among {USUAL} flows:", caught(lambda _, n=side: block(range(n), range(n))))
    for share in (0.25, 0.5, 0.75, 1):
        print(f"{share:.0%} more flows:", caught(lambda rng, more=share: flows(more * USUAL, rng)))


if __name__ == "__main__":
    main()
