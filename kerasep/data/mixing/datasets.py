"""Batches as what `model.fit` takes: a `tf.data.Dataset` on TensorFlow, and a `PyDataset` on the other back ends."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import keras

if TYPE_CHECKING:
    from kerasep.data.mixing.batches import BatchIterator

_PREFETCHED = 4


def as_dataset(iterate: Callable[[int], "BatchIterator"], sample: Any) -> Any:
    """`iterate(n)` gives the batches from the n-th on, each shaped like `sample`."""
    if keras.config.backend() != "tensorflow":
        return _Endless(iterate)
    import tensorflow as tf

    def batches() -> Iterator[Any]:
        with contextlib.closing(iterate(0)) as iterator:
            yield from iterator

    signature = tf.nest.map_structure(lambda array: tf.TensorSpec(array.shape, array.dtype), sample)
    options = tf.data.Options()
    options.experimental_distribute.auto_shard_policy = tf.data.experimental.AutoShardPolicy.OFF
    endless = tf.data.experimental.assert_cardinality(tf.data.INFINITE_CARDINALITY)
    dataset = tf.data.Dataset.from_generator(batches, output_signature=signature)
    return dataset.apply(endless).prefetch(_PREFETCHED).with_options(options)


class _Endless(keras.utils.PyDataset):
    num_batches = None

    def __init__(self, iterate: Callable[[int], "BatchIterator"]) -> None:
        super().__init__()
        self._iterate, self._iterator, self._next = iterate, iterate(0), 0

    def __getitem__(self, index: int) -> Any:
        if index != self._next:
            self._iterator.close()
            self._iterator = self._iterate(index)
        self._next = index + 1
        return next(self._iterator)
