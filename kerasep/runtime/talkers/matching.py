"""Which output is which source."""

import functools
import itertools

import numpy as np

MOST_SOURCES_TO_LIST = 4


@functools.cache
def all_orders(num_sources: int) -> np.ndarray:
    """Every permutation, the identity first: `(orders, sources)`."""
    return np.array(list(itertools.permutations(range(num_sources))))


def best_order(scores: np.ndarray) -> np.ndarray:
    """The permutation that maximises `sum(scores[source, order[source]])`."""
    count = len(scores)
    if count > MOST_SOURCES_TO_LIST:
        from scipy.optimize import linear_sum_assignment  # takes longer to import than a clip to separate

        return linear_sum_assignment(scores, maximize=True)[1]
    orders = all_orders(count)
    return orders[scores[np.arange(count), orders].sum(axis=1).argmax()]
