"""Watches embeddings collapse during training, by the effective rank of each hour's. Needs a running service."""

import numpy as np

from schatten import Client

WIDTH = 128
rng = np.random.default_rng(0)

with Client() as client:
    embeddings = client.create("example-embeddings", kind="rows", shape=(None, WIDTH), window="1h")
    for hour in range(12):
        decay = 0.995 if hour < 8 else 0.8  # from then on, the model uses only a few directions
        rows = rng.normal(size=(2000, WIDTH)) * decay ** np.arange(WIDTH)
        embeddings.append_rows(rows, time=f"2024-03-04T{hour:02}:00:00Z")

    for rank in embeddings.during("2024-03-04", "2024-03-04T12:00:00Z").series("1h").effective_rank():
        print(f"{rank.start}: effective rank {rank:5.1f}" + "  COLLAPSED" * (rank.upper < WIDTH / 4))
    embeddings.delete()
