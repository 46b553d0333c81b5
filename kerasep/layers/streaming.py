"""The one mechanism by which layers stream.

A layer that looks along time does so through the functions below. Offline they pad with zeros. Inside
`Stream.running()` they take what they need from one flat state and put back its next value, so the same `call` serves
both. A layer that looks ahead makes a stream lag: its output is the offline output some frames late, and paths that
bypass it must `catch_up`. Time is axis 1 everywhere.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator, Sequence

import keras
import numpy as np
from keras import ops

from kerasep.errors import ModelError
from kerasep.layers.forms import replaceable
from kerasep.layers.tensors import Tensor, constant, shape_of

_MOST_TAPS = 256
_FADING = 2.0  # The oldest frame of a recent sum weighs exp(-2) of the newest.

_CURRENT: contextvars.ContextVar["Stream | None"] = contextvars.ContextVar("stream", default=None)


class Stream:
    """The state of one step. With `state=None` it starts from zeros, which is how the state's size is found."""

    def __init__(self, state: Tensor | None, frames_per_block: int) -> None:
        self._state = state
        self._next: list[Tensor] = []
        self.size = 0
        self.lag = 0
        self.refusal: ModelError | None = None
        self.frames_seen, keep = self.carry(())
        keep(self.frames_seen + frames_per_block)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        token = _CURRENT.set(self)
        try:
            yield
        finally:
            _CURRENT.reset(token)

    def carry(self, shape: Sequence[int]) -> tuple[Tensor, Callable[[Tensor], None]]:
        """Claims a part of the state: returns its value, and a function that takes its next value."""
        start, slot = self.size, len(self._next)
        self.size += math.prod(shape)
        self._next.append(None)

        def keep(value: Tensor) -> None:
            self._next[slot] = ops.reshape(ops.cast(value, "float32"), [-1])

        value = (
            ops.zeros(tuple(shape))
            if self._state is None
            else ops.reshape(self._state[start : self.size], tuple(shape))
        )
        return value, keep

    def next_state(self) -> Tensor:
        return ops.concatenate(self._next, 0)

    def frame_numbers(self, x: Tensor) -> Tensor:
        """Each frame's place in the offline signal, from 1, in a shape that broadcasts against `x`."""
        numbers = self.frames_seen + constant(np.arange(x.shape[1]) + 1 - self.lag)
        return ops.reshape(numbers, [1, x.shape[1]] + [1] * (len(x.shape) - 2))

    def without_lead_in(self, x: Tensor) -> Tensor:
        """Zeroes the frames that a lagging stream computes before the signal starts."""
        return x * ops.cast(ops.clip(self.frame_numbers(x), 0.0, 1.0), x.dtype) if self.lag else x


def current() -> Stream | None:
    return _CURRENT.get()


def refuse(layer: keras.layers.Layer, remedy: str) -> None:
    """For layers that need the whole signal."""
    if stream := current():
        # Keras rewrites an error's message as it leaves a layer, so the stream keeps a clean one.
        stream.refusal = ModelError(
            f"This model cannot stream: its layer {layer.name!r} ({type(layer).__name__}) needs the whole signal. "
            + remedy
        )
        raise ModelError(str(stream.refusal))


@replaceable
def pad_time(x: Tensor, before: int | Tensor, after: int | Tensor) -> Tensor:
    return ops.pad(x, [[0, 0], [before, after]] + [[0, 0]] * (len(x.shape) - 2))


def crop_time(x: Tensor, before: int, after: int) -> Tensor:
    if not (before or after):
        return x
    if x.shape[1] is None:
        return x[:, before : -after or None]
    return slice_time(x, before, x.shape[1] - before - after)


@replaceable
def slice_time(x: Tensor, start: int, length: int | Tensor) -> Tensor:
    """A plain slice and its gradient are several times as fast as strided ones. Sizes of -1 would lose the shape."""
    batch, _, *rest = shape_of(x)
    return ops.slice(x, [0, start] + [0] * len(rest), [batch, length, *rest])


def delayed(x: Tensor, steps: int) -> Tensor:
    return crop_time(with_history(x, steps), 0, steps)


def with_history(x: Tensor, steps: int) -> Tensor:
    """Puts the previous `steps` steps, zeros at the start, before `x`."""
    stream = current()
    if steps == 0:
        return x
    if stream is None:
        return pad_time(x, steps, 0)
    history, keep = stream.carry((x.shape[0], steps, *x.shape[2:]))
    joined = ops.concatenate([ops.cast(history, x.dtype), x], 1)
    keep(joined[:, -steps:])
    return joined


def with_context(x: Tensor, past: int, future: int) -> Tensor:
    """Lengthens `x` by the frames that a valid convolution over `past + 1 + future` frames uses up."""
    stream = current()
    if stream is None:
        return pad_time(x, past, future) if past or future else x
    joined = with_history(stream.without_lead_in(x), past + future)
    stream.lag += future
    return joined


def lag() -> int:
    """The frames by which the stream lags at this point of the model; 0 offline."""
    stream = current()
    return stream.lag if stream else 0


def rewind(to_lag: int) -> None:
    """Starts a parallel branch from the point where the lag was `to_lag`."""
    if stream := current():
        stream.lag = to_lag


def catch_up(x: Tensor, its_lag: int) -> Tensor:
    """Delays `x`, computed when the lag was `its_lag`, to line up with what has been computed since."""
    return delayed(x, lag() - its_lag)


def recent_sum(x: Tensor, frames: int) -> Tensor:
    """A sum over the last `frames` frames, whose weights fade with age. What lies before leaves no trace at all.

    The difference of two running sums would lose a quiet sound after a loud one.
    """
    if stream := current():
        x = stream.without_lead_in(x)
    if frames <= _MOST_TAPS:
        return _filtered(with_history(x, frames - 1), np.exp(-_FADING * np.arange(frames)[::-1] / frames))
    # On short frames so long a filter would cost more than the network. Each of these steps doubles the reach.
    reach = 1
    while reach < frames:
        step = min(reach, frames - reach)
        x, reach = x + math.exp(-_FADING * step / frames) * delayed(x, step), reach + step
    return x


def nearby_sum(x: Tensor, reach: int) -> Tensor:
    """As `recent_sum`, over `reach` frames either way. It is for models that do not stream."""
    return _filtered(pad_time(x, reach, reach), np.exp(-_FADING * np.abs(np.linspace(-1, 1, 2 * reach + 1))))


def _filtered(x: Tensor, taps: np.ndarray) -> Tensor:
    kernel = constant(np.tile(taps[:, None, None], (1, x.shape[-1], 1)))
    return ops.depthwise_conv(x, kernel, 1, "valid", "channels_last")


def recent_mean(x: Tensor, frames: int) -> Tensor:
    """The mean of `(batch, frames, features)` with the weights of `recent_sum`, over as many frames as there are."""
    sums = recent_sum(ops.pad(x, [[0, 0], [0, 0], [0, 1]], constant_values=1.0), frames)
    return sums[..., :-1] / ops.maximum(sums[..., -1:], 1.0)


def running_mean(x: Tensor) -> Tensor:
    """The mean of `(batch, frames, features)` over all frames up to each one."""
    stream = current()
    if stream is None:
        return ops.cumsum(x, 1) / ops.cast(ops.arange(1, shape_of(x)[1] + 1, dtype="int32"), x.dtype)[:, None]
    # A mean, unlike a sum, keeps its precision however long the stream runs.
    previous, keep = stream.carry((x.shape[0], 1, x.shape[2]))
    change = stream.without_lead_in(x - previous)
    mean = previous + (ops.cumsum(change, 1) if x.shape[1] > 1 else change) / ops.maximum(stream.frame_numbers(x), 1.0)
    keep(mean[:, -1:])
    return mean


def running_max(x: Tensor) -> Tensor:
    """Takes a non-negative maximum over this block's frames, and gives that over all blocks so far."""
    stream = current()
    if stream is None:
        return x
    previous, keep = stream.carry(tuple(x.shape))
    keep(largest := ops.maximum(previous, x))
    return largest
