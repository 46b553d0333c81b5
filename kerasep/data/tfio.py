"""Decoding and resampling inside `tf.data`, with the extra `tfio` (tensorflow-io).

```python
paths = tf.data.Dataset.list_files("speech/train/*/*.flac")
signals = paths.map(lambda path: kerasep.data.tfio.decode(path, 16000))
```
"""

import functools
import os
import warnings
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import Any

import numpy as np

from kerasep import audio
from kerasep.errors import SettingError
from kerasep.host import quiet

__all__ = ["decode"]

Decoder = Callable[[str, int], Iterator[np.ndarray]]

_SUFFIXES = (".wav", ".flac")
_FILTER_LENGTH = 64  # of tensorflow-io's resampler, in samples at the lower rate


def decode(path: Any, sample_rate: int) -> Any:
    """A WAV or FLAC file as a float32 tensor `(samples, channels)`, with the default reader's length and timing."""
    _operations()
    import tensorflow as tf

    # The operation holds one open file for all its calls, so two at once would get each other's audio.
    with tf.init_scope():
        one_at_a_time = tf.CriticalSection()
    signal, rate = one_at_a_time.execute(lambda: _read(path))
    return tf.cond(tf.equal(rate, sample_rate), lambda: signal, lambda: _resample(signal, rate, sample_rate))


def decoder(sample_rate: int, default: Decoder) -> Decoder:
    """A decoder for the cache. What tensorflow-io cannot read in full goes to `default`, which names any damage."""
    _operations()
    import tensorflow as tf

    graph = tf.function(lambda path: decode(path, sample_rate)).get_concrete_function(tf.TensorSpec([], tf.string))

    def blocks(path: str, sample_rate: int) -> Iterator[np.ndarray]:
        header = audio.info(path)
        try:
            signal = graph(tf.constant(os.fsencode(path))).numpy() if path.lower().endswith(_SUFFIXES) else None
        except tf.errors.OpError:
            signal = None
        expected = (-(-header.samples * sample_rate // header.sample_rate), header.channels)
        if signal is not None and signal.shape == expected and np.isfinite(signal).all():
            return iter([signal])
        return default(path, sample_rate)

    return blocks


def _read(path: Any) -> tuple[Any, Any]:
    import tensorflow as tf

    ops = _operations()
    file = ops.io_audio_readable_init(path)
    _, stored, rate = ops.io_audio_readable_spec(file)

    def reader(dtype: Any, zero: float, full_scale: float) -> Callable[[], Any]:
        return lambda: (tf.cast(ops.io_audio_readable_read(file, 0, -1, dtype=dtype), tf.float32) - zero) / full_scale

    forms = ((tf.uint8, 128, 2**7), (tf.int16, 0, 2**15), (tf.int32, 0, 2**31))
    cases = [(tf.equal(stored, form[0].as_datatype_enum), reader(*form)) for form in forms]
    return tf.ensure_shape(tf.case(cases, default=reader(tf.float32, 0, 1)), [None, None]), tf.cast(rate, tf.int64)


def _resample(signal: Any, rate: Any, sample_rate: int) -> Any:
    """The resampler lags by half its filter. Zeros in front make that a whole number of outputs, which are dropped."""
    import tensorflow as tf

    period = rate // tf.experimental.numpy.gcd(rate, tf.constant(sample_rate, tf.int64))
    taps = tf.maximum(rate, sample_rate) * _FILTER_LENGTH // sample_rate
    lag = (taps + 7) // 8 * 4
    front = -lag % period
    padded = tf.pad(signal, [[front, lag + 2 * period], [0, 0]])
    resampled = _operations().io_audio_resample(padded, rate_in=rate, rate_out=sample_rate)
    first = (front + lag) * sample_rate // rate
    length = -(-tf.shape(signal, tf.int64)[0] * sample_rate // rate)
    return tf.ensure_shape(resampled[first : first + length], [None, None])


@functools.cache
def _operations() -> Any:
    try:
        version = metadata.version("tensorflow-io")
    except metadata.PackageNotFoundError:
        raise SettingError(
            "tensorflow-io is not installed, and its last release loads only on TensorFlow 2.16: use the default "
            "decoder, or pip install 'kerasep[tfio]' 'tensorflow==2.16.*'."
        ) from None
    quiet.import_tensorflow()
    import tensorflow as tf

    try:
        with warnings.catch_warnings(action="ignore"), quiet.silenced_stderr():
            # The public classes need each file's sample type before the graph runs; the operations report it.
            from tensorflow_io.python.ops import core_ops

            core_ops.io_audio_resample  # noqa: B018, loads the library
    except (ImportError, OSError, NotImplementedError, tf.errors.OpError):
        raise SettingError(
            f"tensorflow-io {version} was built for TensorFlow 2.16 and cannot load on {tf.__version__}: use the "
            "default decoder, or pip install 'tensorflow==2.16.*'."
        ) from None
    return core_ops
