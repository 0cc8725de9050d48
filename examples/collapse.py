"""Watches a model's embeddings hour by hour, until they collapse, and prints the finding. Needs a running service."""

import numpy as np

from schatten import Client

WIDTH, START = 128, np.datetime64("2024-03-04T00", "h")
rng = np.random.default_rng(0)

with Client() as client:
    embeddings = client.create("example-embeddings", kind="rows", shape=(None, WIDTH), window="1h")
    for hour in range(32):
        decay = 0.995 if hour < 30 else 0.9  # from then on, the model uses only a few directions
        rows = rng.normal(size=(rng.integers(1000, 2000), WIDTH)) * decay ** np.arange(WIDTH)
        embeddings.append_rows(rows, time=START + hour)

    for window in embeddings.windows(limit=4):
        print(f"{window['start']}: effective rank {window['effective_rank']:5.1f}")
    for finding in client.findings(embeddings.name, type="drift"):
        print(f"{finding['start']}: {finding['summary']}")
    embeddings.delete()
