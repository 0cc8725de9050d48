"""The whole job beside keeping the matrix: take a stream, and report its Ky Fan 10 norm four times on the way."""

import graphblas as gb
import numpy as np
import scipy.sparse as sp

from benchmarks.measure import BATCH, VERTICES, batches, figure, megabytes, running, seconds, send
from tests.support.processes import arrow

MILLIONS = (1, 4, 20, 60)


def quarters(items):
    return [items[len(items) * i // 4 : len(items) * (i + 1) // 4] for i in range(4)]


def ky_fan_10(a):
    """Return the Ky Fan 10 norm, by a randomised SVD with one power iteration.

    That is the fastest solver that is about as accurate as the sketch.
    """

    def orthonormal(y):
        values, vectors = np.linalg.eigh(y.T @ y)
        return y @ (vectors / np.sqrt(values))

    q = orthonormal(a @ np.random.default_rng(0).standard_normal((a.shape[1], 14)))
    y = a.T @ orthonormal(a @ orthonormal(a.T @ q))
    return np.sqrt(np.linalg.eigvalsh(y.T @ y)[-10:]).sum()


def with_scipy(stream, n, found):
    a = sp.csr_array((n, n))
    for quarter in quarters(stream):
        rows, cols, deltas = map(np.concatenate, zip(*quarter, strict=True))
        a = a + sp.csr_array((deltas, (rows.astype(np.int32), cols.astype(np.int32))), shape=(n, n))
        found["stored"] = ky_fan_10(a)
    found["MB"] = (a.data.nbytes + a.indices.nbytes + a.indptr.nbytes) / 1e6


def with_graphblas(stream, n):
    a = gb.Matrix(float, n, n)
    for quarter in quarters(stream):
        a(gb.binary.plus) << gb.Matrix.from_coo(
            *map(np.concatenate, zip(*quarter, strict=True)), nrows=n, ncols=n, dup_op=gb.binary.plus
        )
        ky_fan_10(gb.io.to_scipy_sparse(a, "csr"))


def with_service(service, bodies, found):
    matrix = service.create()
    for quarter in quarters(bodies):
        send(service, matrix, quarter)
        found["sketched"] = float(matrix.ky_fan(10))
    matrix.delete()


def compare(service, millions, n):
    stream, found = batches(millions * 10**6, n), {}
    bodies = [arrow(*batch) for batch in stream]
    times = [
        seconds(job)
        for job in (
            lambda: with_service(service, bodies, found),
            lambda: with_scipy(stream, n, found),
            lambda: with_graphblas(stream, n),
        )
    ]
    sizes = megabytes(service.process.pid), found["MB"]
    print(
        f"{n:9} {len(stream) * BATCH / 1e6:9.0f}",
        *(f"{x:9.2f}" for x in (*times, *sizes)),
        f"{found['sketched'] / found['stored']:9.3f}",
    )
    return *times, *sizes


def main():
    print(
        *(
            f"{head:>9}"
            for head in ("rows", "M updates", "service s", "scipy s", "GrB s", "serv. MB", "stored MB", "answers")
        )
    )
    with running() as service:
        with_service(service, [arrow(*batch) for batch in batches(2_000_000)], {})
        results = np.array([compare(service, millions, VERTICES) for millions in MILLIONS]).T
        compare(service, 1, 5000)
        compare(service, 20, 300)  # many updates to few entries
    with figure("job", 2) as (left, right):
        for times, name in zip(results, ("Schatten, durable, over HTTP", "scipy", "python-graphblas"), strict=False):
            left.plot(MILLIONS, times, "o-", label=name)
        for sizes, name in zip(results[3:], ("all of Schatten's processes", "the stored matrix alone"), strict=True):
            right.plot(MILLIONS, sizes, "o-", label=name)
        for axes, label in ((left, "seconds"), (right, "MB")):
            axes.set(xlabel="millions of updates", ylabel=label, ylim=(0, None))
            axes.legend(frameon=False)


if __name__ == "__main__":
    main()
