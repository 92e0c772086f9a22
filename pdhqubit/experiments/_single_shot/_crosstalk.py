"""How much one qubit's preparation changes another's outcome."""

import numpy as np
from numpy.typing import NDArray


def crosstalk(
    prepared: NDArray[np.bool_], assigned: NDArray[np.bool_]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The matrix and its standard errors, from (qubits, shots) that are True for e.

    Entry (i, j) is p(i read as e | j prepared in e) - p(i read as e | j prepared in g). It is
    taken with i in g and with i in e, and averaged, so that i's own state neither biases it nor
    adds to its error. The diagonal is 2 F - 1. An entry that lacks a preparation is NaN.
    """
    count = len(prepared)
    matrix, errors = np.full((2, count, count), np.nan)
    for read, driven in np.ndindex(count, count):
        cell = prepared[driven].astype(np.intp) + (2 * prepared[read] if read != driven else 0)
        signs = np.array([-1, 1] if read == driven else [-0.5, 0.5, -0.5, 0.5])
        shots = np.bincount(cell, minlength=len(signs))
        if shots.all():
            excited = np.bincount(cell, assigned[read], len(signs))
            matrix[read, driven] = signs @ (excited / shots)
            # Laplace's rule keeps the error of a flawless sample above zero.
            share = (excited + 1) / (shots + 2)
            errors[read, driven] = np.sqrt(signs**2 @ (share * (1 - share) / shots))
    return matrix, errors
