"""Small fixed-size algebra. A 3×3 matrix is a row-major tuple, which lives in registers."""

import math
from typing import Any

import numpy as np

from hebtorch.ransac.constants import Schedule
from hebtorch.ransac.numba_backend.jit import kernel

Array = np.ndarray[Any, Any]
Matrix = tuple[Any, ...]
Vector = tuple[Any, ...]
# The casts in kernels are for Numba, which would also compile anew for every literal integer.
f32: Any = np.float32
i64: Any = np.int64

NO_MODEL = (math.nan,) * 9
IDENTITY = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0)


@kernel
def exists(m: Matrix) -> bool:
    return not math.isnan(m[8])


@kernel
def width_at(schedule: Schedule, step: int) -> float:
    first, last, steps = schedule
    return first + (last - first) * step / max(steps - 1, 1)


@kernel
def load(row: Array) -> Matrix:
    return row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7], row[8]


@kernel
def store(row: Array, m: Matrix) -> None:
    for index in range(9):
        row[index] = m[index]


@kernel
def cast(m: Matrix, like: Array) -> Matrix:
    """``m`` in the precision of ``like``: one float64 in a loop would widen all of it."""
    to = like.dtype.type
    return to(m[0]), to(m[1]), to(m[2]), to(m[3]), to(m[4]), to(m[5]), to(m[6]), to(m[7]), to(m[8])


@kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def apply(m: Matrix, v: Vector) -> Vector:
    return dot(m[0:3], v), dot(m[3:6], v), dot(m[6:9], v)


@kernel
def transpose(m: Matrix) -> Matrix:
    return m[0], m[3], m[6], m[1], m[4], m[7], m[2], m[5], m[8]


@kernel
def product(a: Matrix, b: Matrix) -> Matrix:
    columns = transpose(b)
    return apply(columns, a[0:3]) + apply(columns, a[3:6]) + apply(columns, a[6:9])


@kernel
def cofactors(m: Matrix) -> Matrix:
    return cross(m[3:6], m[6:9]) + cross(m[6:9], m[0:3]) + cross(m[0:3], m[3:6])


@kernel
def squared_norm(m: Matrix) -> float:
    return dot(m[0:3], m[0:3]) + dot(m[3:6], m[3:6]) + dot(m[6:9], m[6:9])


@kernel
def scaled(m: Matrix, k: float) -> Matrix:
    return k * m[0], k * m[1], k * m[2], k * m[3], k * m[4], k * m[5], k * m[6], k * m[7], k * m[8]


@kernel
def plus(a: Matrix, b: Matrix) -> Matrix:
    top = a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3], a[4] + b[4]
    return top + (a[5] + b[5], a[6] + b[6], a[7] + b[7], a[8] + b[8])  # noqa: RUF005


@kernel
def outer(a: Vector, b: Vector) -> Matrix:
    return product((a[0], 0.0, 0.0, a[1], 0.0, 0.0, a[2], 0.0, 0.0), b + b + b)


@kernel
def unit(m: Matrix) -> Matrix:
    return scaled(m, 1 / math.sqrt(squared_norm(m)))


@kernel
def solve_in_place(system: Array, size: int, damping: float) -> bool:
    """Solve the normal equations in the upper triangle of ``system[:size, :size]``.

    The right side is column ``size``, which the solution replaces. ``damping`` is relative to the
    diagonal. False if the matrix is not positive definite. A constant size unrolls the loops.
    """
    for row in range(size):
        system[row, row] *= 1 + damping
    for pivot in range(size):
        if not system[pivot, pivot] > 0:
            return False
        inverse = 1 / system[pivot, pivot]
        for row in range(pivot + 1, size):
            factor = system[pivot, row] * inverse
            for column in range(row, size + 1):
                system[row, column] -= factor * system[pivot, column]
    for row in range(size - 1, -1, -1):
        rest = system[row, size]
        for column in range(row + 1, size):
            rest -= system[row, column] * system[column, size]
        system[row, size] = rest / system[row, row]
    return True


@kernel
def skew(v: Vector) -> Matrix:
    return 0.0, -v[2], v[1], v[2], 0.0, -v[0], -v[1], v[0], 0.0
