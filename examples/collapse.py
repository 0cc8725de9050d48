"""Watches embeddings collapse during training, by the effective rank of a sliding window of them."""

from collections import deque

import numpy as np

from schatten import Sketch

WIDTH, WINDOW = 128, 3
rng = np.random.default_rng(0)
sketch, window = Sketch(shape=(None, WIDTH), kind="rows"), deque()

for step in range(12):
    decay = 0.995 if step < 6 else 0.8  # from step 6 on, the model uses only a few directions
    window.append(rng.normal(size=(2000, WIDTH)) * decay ** np.arange(WIDTH))
    sketch.append_rows(window[-1])
    if len(window) > WINDOW:
        sketch.append_rows(window.popleft(), sign=-1)
    rank = float(sketch.effective_rank())
    print(f"step {step:2}: effective rank {rank:5.1f}" + "  COLLAPSED" * (rank < WIDTH / 4))
