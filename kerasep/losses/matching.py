"""The linear assignment problem for a batch of small matrices, in operators that XLA compiles."""

import numpy as np
from keras import ops

from kerasep.layers.clustering.permutations import permutations
from kerasep.layers.forms import replaceable
from kerasep.layers.tensors import Tensor, shape_of

Tensors = tuple[Tensor, ...]

_MOST_TO_ENUMERATE = 5
_FAR = 1e9  # from the costs, which are scaled to at most 1


def permutation_costs(costs: Tensor) -> Tensor:
    """The mean cost of each of `permutations`, read as a row for each column: `(batch, size!)`."""
    size = costs.shape[-1]
    cells = permutations(size) * size + np.arange(size, dtype=np.int32)
    by_cell = ops.transpose(ops.reshape(costs, (-1, size * size)))
    return ops.transpose(ops.mean(ops.take(by_cell, cells, axis=0), axis=1))


def match_by_enumeration(costs: Tensor) -> Tensor:
    """As `match`, by trying every permutation."""
    cheapest = ops.argmin(permutation_costs(_bounded(costs)), axis=1)
    return ops.take(permutations(costs.shape[-1]), cheapest, axis=0)


def match(costs: Tensor) -> Tensor:
    """For costs `(batch, rows, columns)`, the row that the cheapest one-to-one matching gives each column."""
    if costs.shape[-1] <= _MOST_TO_ENUMERATE:
        return match_by_enumeration(costs)
    return match_by_shortest_paths(_bounded(costs))


def _bounded(costs: Tensor) -> Tensor:
    """A diverged model must still get a permutation, so that its NaN reaches the loss."""
    costs = ops.stop_gradient(ops.cast(costs, "float32"))
    finite = ops.isfinite(costs)
    largest = ops.max(ops.where(finite, ops.abs(costs), 0.0), (1, 2), keepdims=True)
    return ops.where(finite, costs / ops.maximum(largest, 1e-30), 2.0 * costs.shape[-1])


@replaceable
def match_by_shortest_paths(costs: Tensor) -> Tensor:
    """The Hungarian method: each row in turn joins the matching along its cheapest augmenting path."""

    def add_row(row: Tensor, state: Tensors) -> Tensors:
        owners, prices = state
        end, previous, discounts = _cheapest_path(costs - prices[:, None], row, owners)
        return _shift_along_path(row, owners, end, previous), prices - discounts

    prices = ops.zeros_like(costs[:, 0])
    return ops.fori_loop(0, shape_of(costs)[-1], add_row, (ops.cast(prices, "int32") - 1, prices))[0]


def _cheapest_path(costs: Tensor, row: Tensor, owners: Tensor) -> Tensors:
    """Dijkstra's search from `row` to a column with no owner. Examples that have arrived stand still.

    Returns that column, each column's predecessor (-1 for `row` itself), and how far each price must fall.
    """

    def is_open(column: Tensor, *_: Tensor) -> Tensor:
        return ops.any(_at(owners, column) >= 0)

    def visit(column: Tensor, distances: Tensor, previous: Tensor, seen: Tensor) -> Tensors:
        owner = _at(owners, column)
        seen = seen | ((owner >= 0) & _is(column, owners))
        owner_costs = ops.sum(costs * ops.cast(_is(owner, owners), "float32")[..., None], 1)
        detour = _at(distances, column) + owner_costs - _at(owner_costs, column)
        shorter = (owner >= 0) & ~seen & (detour < distances)
        distances = ops.where(shorter, detour, distances)
        return _nearest(distances, seen), distances, ops.where(shorter, column, previous), seen

    distances, seen = costs[:, row], ops.zeros_like(owners, "bool")
    start = (_nearest(distances, seen), distances, ops.zeros_like(owners) - 1, seen)
    end, distances, previous, seen = ops.while_loop(is_open, visit, start)
    return end, previous, ops.where(seen, _at(distances, end) - distances, 0.0)


def _shift_along_path(row: Tensor, owners: Tensor, end: Tensor, previous: Tensor) -> Tensor:
    """Hands each column on the path to the owner of the one before it, and the first to `row`."""

    def step_back(column: Tensor, shifted: Tensor) -> Tensors:
        before = ops.where(column >= 0, _at(previous, column), -1)
        return before, ops.where(_is(column, owners), ops.where(before >= 0, _at(owners, before), row), shifted)

    return ops.while_loop(lambda column, _: ops.any(column >= 0), step_back, (end, owners))[1]


def _nearest(distances: Tensor, seen: Tensor) -> Tensor:
    return ops.argmin(ops.where(seen, _FAR, distances), axis=1)[:, None]


def _is(column: Tensor, like: Tensor) -> Tensor:
    return ops.equal(ops.arange(shape_of(like)[1], dtype="int32"), column)


def _at(values: Tensor, column: Tensor) -> Tensor:
    return ops.sum(values * ops.cast(_is(column, values), values.dtype), 1, keepdims=True)
