"""The way of a recording through a model: resample, cut, separate, join, keep the order, resample back.

Every stage is a generator over blocks, so memory does not grow with the recording.
"""

import functools
import logging
from collections.abc import Iterator

import numpy as np

from kerasep.errors import AudioError, ModelError
from kerasep.runtime.backends.backend import Backend
from kerasep.runtime.stages import bandwidth, own_channels, pieces
from kerasep.runtime.stages.blocks import Queue
from kerasep.runtime.stages.fitting import Piece, without_offset
from kerasep.runtime.stages.recording import Recording
from kerasep.runtime.talkers import centroids as clusters
from kerasep.runtime.talkers import tracking

LEAST_AUDIO_RATE = 4000  # a model that works below it is taken to be for ECG

_logger = logging.getLogger(__name__)

_WHOLE_SECONDS = 30
_PIECE_SECONDS = 16
_OVERLAP_SECONDS = 2
_MOST_UPSAMPLING = 32


class Pipeline:
    def __init__(self, backend: Backend) -> None:
        self._backend, self._metadata = backend, backend.metadata

    def separate(self, recording: Recording, centroids: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """Yields `(samples, sources, channels)` at the recording's rate, in bounded memory."""
        if centroids is not None:
            centroids = self.checked_centroids(centroids)
        cut, overlap, several = self._cut(recording)
        channels = self._own_channels(recording) if centroids is None else None
        if channels and not self._metadata.ordered:
            _logger.info("%s: has each talker in a channel of its own, so the channels are used.", recording.name)
            centred = ((without_offset(piece, self._metadata.sample_rate), shared) for piece, shared in cut)
            blocks = pieces.separate(centred, overlap, channels.images, match=False)
        elif channels:
            blocks = pieces.separate(cut, overlap, self._separate_each_channel, match=False)
        else:
            if several and centroids is None and self._clusters:
                centroids = self.centroids(recording)
            unordered = centroids is None and not self._metadata.ordered and self._metadata.num_sources > 1
            blocks = pieces.separate(cut, overlap, functools.partial(self._separate_piece, centroids), match=unordered)
            if unordered and (several or (self._hears_audio and not self._clusters)):
                blocks = tracking.keep_order(blocks, self._metadata.sample_rate, not several)
        if recording.sample_rate == self._metadata.sample_rate:
            return blocks
        return bandwidth.restore(blocks, self._metadata.sample_rate, recording)

    def centroids(self, recording: Recording) -> np.ndarray:
        self.require_clustering()
        summaries = []
        for samples, _ in self._cut(recording)[0]:
            piece = Piece(samples, self._metadata)
            summaries.append(clusters.summarise(self._run("embed", mixture=piece.model_input), piece.power))
        if not summaries:
            raise AudioError(f"{recording.name}: has no samples, so it has no centroids.")
        return clusters.pool(summaries)

    def checked_centroids(self, centroids: np.ndarray) -> np.ndarray:
        self.require_clustering()
        return clusters.checked(centroids, self._backend.input_shape("separate_with", "centroids")[1:])

    @property
    def _clusters(self) -> bool:
        return {"embed", "separate_with"} <= set(self._backend.signatures)

    @property
    def _hears_audio(self) -> bool:
        return self._metadata.sample_rate >= LEAST_AUDIO_RATE

    def require_clustering(self) -> None:
        if not self._clusters:
            raise ModelError(f"{self._backend.name}: has no centroids. Wavesplit and attractor networks have them.")

    def _own_channels(self, recording: Recording) -> own_channels.OwnChannels | None:
        """Unnamed sources need a channel with a voice each. With fewer, some channel holds several talkers."""
        ordered, wanted = self._metadata.ordered, self._metadata.num_sources
        enough = max(2 if ordered else wanted, 2) <= recording.channels <= own_channels.MOST_CHANNELS
        if not (enough and self._metadata.channels == 1 and self._hears_audio):
            return None
        found = own_channels.find(recording.at_rate(self._metadata.sample_rate), self._metadata.sample_rate)
        return found if found and (ordered or (found.are_voices and len(found.homes) == wanted)) else None

    def _cut(self, recording: Recording) -> tuple[Iterator[tuple[np.ndarray, int]], int, bool]:
        """The pieces at the model's rate, their overlap, and whether there is more than one."""
        if recording.sample_rate * _MOST_UPSAMPLING < self._metadata.sample_rate:
            raise AudioError(
                f"{recording.name}: its rate of {recording.sample_rate} Hz is too low for {self._backend.name}, which "
                f"works at {self._metadata.sample_rate} Hz. Check the rate, or choose another model."
            )
        queue = Queue(recording.at_rate(self._metadata.sample_rate))
        whole = self._metadata.samples or _WHOLE_SECONDS * self._metadata.sample_rate
        if len(queue.peek(whole + 1)) <= whole:
            return pieces.cut(queue, whole, 0), 0, False
        length = self._metadata.samples or _PIECE_SECONDS * self._metadata.sample_rate
        overlap = min(_OVERLAP_SECONDS * self._metadata.sample_rate, length // 2)
        return pieces.cut(queue, length, overlap), overlap, True

    def _separate_piece(self, centroids: np.ndarray | None, samples: np.ndarray) -> np.ndarray:
        piece = Piece(samples, self._metadata)
        if not piece.power:
            return np.zeros((len(samples), self._metadata.num_sources, samples.shape[1]), np.float32)
        if centroids is None:
            outputs = self._run("serving_default", mixture=piece.model_input)
        else:
            outputs = self._run("separate_with", mixture=piece.model_input, centroids=centroids[None])
        expected = (1, self._metadata.num_sources, *piece.model_input.shape[1:])
        if np.shape(outputs.get("sources", ())) != expected:
            raise ModelError(f"{self._backend.name}: is damaged: its outputs do not fit its metadata.")
        return piece.restored(outputs["sources"])

    def _separate_each_channel(self, samples: np.ndarray) -> np.ndarray:
        return np.concatenate([self._separate_piece(None, channel[:, None].copy()) for channel in samples.T], axis=2)

    def _run(self, signature: str, **arrays: np.ndarray) -> dict[str, np.ndarray]:
        outputs = self._backend.run(signature, **arrays)
        if not all(np.isfinite(output).all() for output in outputs.values()):
            raise ModelError(f"{self._backend.name}: gives NaN or infinite values. Its weights are probably damaged.")
        return outputs
