"""Which output is which source."""

import itertools

import numpy as np

_MOST_SOURCES_TO_LIST = 4


def best_order(scores: np.ndarray) -> np.ndarray:
    """The permutation that maximises `sum(scores[source, order[source]])`."""
    if len(scores) > _MOST_SOURCES_TO_LIST:
        from scipy.optimize import linear_sum_assignment  # takes longer to import than a clip to separate

        return linear_sum_assignment(scores, maximize=True)[1]
    rows = scores.tolist()
    orders = itertools.permutations(range(len(rows)))
    return np.array(max(orders, key=lambda order: sum(rows[row][column] for row, column in enumerate(order))))
