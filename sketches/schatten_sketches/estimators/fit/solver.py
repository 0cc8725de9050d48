"""An active-set method for the two problems of the spectrum fit:

    minimise ‖Aw − b‖ over w ≥ 0,        and        maximise c·w over w ≥ 0 with ‖Aw − b‖² ≤ budget.

The first is Lawson and Hanson's non-negative least squares. The second differs only in the subproblem on the free
columns P, whose solution is the least-squares one plus μ (A_PᵀA_P)⁻¹ c_P, with the μ that spends the budget. Every
iterate is feasible, so each solve starts from the last and takes a few pivots, where `scipy.optimize.nnls` would
start from nothing, several times over, to search for μ.

A_P = QR is kept up to date by Gram–Schmidt and Givens rotations. A and Q are stored one column to a row.
"""

import numpy as np

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.compiled import compiled

MAX_PIVOTS = 3000
DEPENDENT = 1e-11  # a unit column this close to the span of the free ones adds nothing
CONVERGED = 1e-7  # the largest gradient left, in standard deviations of the noise


@compiled(fastmath={"reassoc", "contract"})
def _products(columns: Floats, count: int, vector: Floats, out: Floats) -> None:
    for j in range(count):
        total = 0.0
        for i in range(len(vector)):
            total += columns[j, i] * vector[i]
        out[j] = total


@compiled()
def _subtract(q: Floats, count: int, coefficients: Floats, vector: Floats) -> float:
    """Subtract Q · coefficients from the vector, and return the squared length of what is left."""
    for j in range(count):
        for i in range(len(vector)):
            vector[i] -= coefficients[j] * q[j, i]
    total = 0.0
    for i in range(len(vector)):
        total += vector[i] * vector[i]
    return total


@compiled()
def _append(q: Floats, r: Floats, count: int, column: Floats) -> bool:
    if count == len(column):
        return False
    rest, overlap, length = column.copy(), np.empty(count), 1.0
    r[:, count] = 0.0
    for _ in range(2):  # twice is enough for orthogonality
        _products(q, count, rest, overlap)
        length = np.sqrt(_subtract(q, count, overlap, rest))
        for j in range(count):
            r[j, count] += overlap[j]
    if length < DEPENDENT:
        return False
    r[count, count] = length
    for i in range(len(rest)):
        q[count, i] = rest[i] / length
    return True


@compiled()
def _remove(q: Floats, r: Floats, free: Array, count: int, position: int) -> None:
    for j in range(position, count - 1):
        free[j] = free[j + 1]
        for i in range(j + 2):
            r[i, j] = r[i, j + 1]
    for j in range(position, count - 1):
        length = np.hypot(r[j, j], r[j + 1, j])
        cos, sin = r[j, j] / length, r[j + 1, j] / length
        for i in range(j, count - 1):
            r[j, i], r[j + 1, i] = cos * r[j, i] + sin * r[j + 1, i], cos * r[j + 1, i] - sin * r[j, i]
        for i in range(q.shape[1]):
            q[j, i], q[j + 1, i] = cos * q[j, i] + sin * q[j + 1, i], cos * q[j + 1, i] - sin * q[j, i]


@compiled(error_model="numpy")
def _back_substitute(r: Floats, count: int, vector: Floats) -> None:
    for i in range(count - 1, -1, -1):
        total = vector[i]
        for j in range(i + 1, count):
            total -= r[i, j] * vector[j]
        vector[i] = total / r[i, i]


@compiled(error_model="numpy")
def solve(a: Floats, b: Floats, c: Floats, budget: float, w: Floats) -> float:
    """Move w, in place, to the optimum, and return ‖Aw − b‖². The columns of A have length 1.

    With a budget of 0 it solves the first problem. Otherwise w must start within the budget.
    """
    n, m = a.shape
    q, r, free, count = np.zeros((m, m)), np.zeros((m, m)), np.zeros(m, np.int64), 0
    target, push, gradient, barred = np.empty(m), np.empty(m), np.empty(n), np.zeros(n, np.bool_)
    for j in range(n):
        if w[j] > 0 and _append(q, r, count, a[j]):
            free[count] = j
            count += 1
        else:
            w[j] = 0.0
    entering, misfit = -1, np.inf
    for _ in range(MAX_PIVOTS):
        residual = b.copy()
        _products(q, count, b, target)
        spare, slope = budget - _subtract(q, count, target, residual), 0.0
        for i in range(count):  # push = R⁻ᵀ c_P
            total = c[free[i]]
            for j in range(i):
                total -= r[j, i] * push[j]
            push[i] = total / r[i, i]
            slope += push[i] * push[i]
        mu = np.sqrt(max(spare, 0.0) / max(slope, 1e-200))
        for i in range(count):
            push[i] *= mu
            target[i] += push[i]
        _back_substitute(r, count, target)

        step, blocking = 1.0, -1  # go toward the subproblem's solution until a weight reaches zero
        for i in range(count):
            if target[i] <= 0:
                reach = w[free[i]] / max(w[free[i]] - target[i], 1e-300)
                if reach <= step:
                    step, blocking = reach, i
        for i in range(count):
            w[free[i]] = max(w[free[i]] + step * (target[i] - w[free[i]]), 0.0)
        if blocking >= 0:
            barred[free[blocking]] = step == 0 and free[blocking] == entering  # rounding let it in: do not cycle
            w[free[blocking]] = 0.0
            _remove(q, r, free, count, blocking)
            count -= 1
            continue

        misfit = _subtract(q, count, push, residual)
        _products(a, n, residual, gradient)
        entering, steepest = -1, CONVERGED
        for j in range(n):
            if gradient[j] + mu * c[j] > steepest and w[j] == 0 and not barred[j]:
                entering, steepest = j, gradient[j] + mu * c[j]
        if entering < 0:
            break
        if count == m:  # no room: trade it for the column that its weight first displaces, leaving Aw as it is
            _products(q, count, a[entering], target)
            _back_substitute(r, count, target)
            step, blocking = np.inf, -1
            for i in range(count):
                if target[i] > 0 and w[free[i]] < step * target[i]:
                    step, blocking = w[free[i]] / target[i], i
            if blocking >= 0:
                for i in range(count):
                    w[free[i]] = max(w[free[i]] - step * target[i], 0.0)
                w[entering], w[free[blocking]] = step, 0.0
                _remove(q, r, free, count, blocking)
                count -= 1
        if _append(q, r, count, a[entering]):
            free[count] = entering
            count += 1
        else:
            w[entering], barred[entering] = 0.0, True
    return misfit
