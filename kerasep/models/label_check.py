"""Checks that speaker labels fit a table, also under XLA, which drops assertions and clamps indices."""

import math
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from kerasep.errors import SettingError
from kerasep.layers import lowering
from kerasep.layers.base import Tensor


class LabelCheck:
    """An assertion in a plain graph. Under XLA the loss turns NaN, and `model.fit` raises after that step."""

    def __init__(self, num_speakers: int) -> None:
        self._num_speakers = num_speakers
        self._problem = (
            f"A speaker label does not fit num_speakers={num_speakers}: labels go from 0 to {num_speakers - 1}. "
            "Bind Wavesplit.num_speakers."
        )
        self._misfits: tf.Variable | None = None

    def checked(self, speakers: Tensor) -> Tensor:
        speakers = tf.cast(speakers, tf.int32)
        if not lowering.under_xla():
            with tf.control_dependencies([tf.debugging.Assert(self._fit(speakers), [self._problem])]):
                return tf.identity(speakers)
        if self._misfits is not None:
            self._misfits.assign_add(tf.cast(~self._fit(speakers), tf.float32))
        return speakers

    def penalty(self, speakers: Tensor) -> Tensor:
        """A term for the loss. It has no gradient, so its NaN does not reach the weights."""
        return tf.where(self._fit(tf.cast(speakers, tf.int32)), 0.0, math.nan)

    def raising_after(self, step: Callable[..., Any]) -> Callable[..., Any]:
        misfits = self._misfits = tf.Variable(0.0, trainable=False)

        def checked_step(*args: Any, **kwargs: Any) -> Any:
            logs = step(*args, **kwargs)
            if misfits.numpy():
                misfits.assign(0.0)
                raise SettingError(self._problem)
            return logs

        return checked_step

    def _fit(self, speakers: Tensor) -> Tensor:
        return tf.reduce_all((speakers >= 0) & (speakers < self._num_speakers))
