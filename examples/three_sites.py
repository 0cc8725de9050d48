"""Three sites sketch their own ratings, and send only the sketches. The sum is the sketch of all the ratings."""

import numpy as np

from schatten import Sketch


def ratings(site):
    rng = np.random.default_rng(site)
    users, items = (np.array([[10**6], [10**5]]) * rng.random((2, 2_000_000)) ** 4).astype(int)
    return users, items, rng.integers(1, 6, len(users))


files = []
for site in range(3):
    sketch = Sketch(seed=7)  # the sites must agree on every argument
    sketch.update(*ratings(site))
    files.append(sketch.to_bytes())
    print(f"site {site}: {sketch.updates:,} ratings in {len(files[-1]) / 1e6:.1f} MB")

first, second, third = map(Sketch.from_bytes, files)
merged = first + second + third
print("Ky Fan 10 of all the ratings:", merged.ky_fan(10))

central = Sketch(seed=7)
for site in range(3):
    central.update(*ratings(site))
print("equal to one central sketch:", merged.to_bytes() == central.to_bytes())
