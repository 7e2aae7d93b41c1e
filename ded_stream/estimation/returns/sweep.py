"""Solves a small symmetric system, one variable at a time."""

import numpy as np

from ded_stream.compiled import subroutine
from ded_stream.model.arrays import Floats


@subroutine
def sweep(matrix: Floats, size: int, pivot: int, least: float) -> bool:
    """Solve for one more variable of a symmetric system, in place: the sweep operator.

    Between swept variables the matrix then holds minus the inverse. Between a swept and an unswept
    one it holds the solution, and between unswept ones what the swept cannot explain. Returns
    False, and changes nothing, unless the pivot is over `least`.
    """
    if not matrix[pivot, pivot] > least:
        return False
    at = np.uint64(pivot)
    inverse = 1 / matrix[at, at]
    for row in range(np.uint64(size)):
        if row != at:
            factor = matrix[row, at] * inverse
            for column in range(np.uint64(size)):
                matrix[row, column] -= factor * matrix[at, column]
            matrix[row, at] = factor
    for column in range(np.uint64(size)):
        matrix[at, column] *= inverse
    matrix[at, at] = -inverse
    return True
