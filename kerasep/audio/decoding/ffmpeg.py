"""Decoding through FFmpeg's libraries: MP3, M4A, video, and files that libsndfile would not play rightly."""

from collections.abc import Iterator
from typing import BinaryIO

import av
import numpy as np

from kerasep.audio import speakers
from kerasep.audio.decoding import amr, avi, containers, headers
from kerasep.audio.decoding.timeline import Span, Timeline
from kerasep.audio.source import Source
from kerasep.errors import AudioError

# In the others, FFmpeg makes timestamps up by counting packets.
_WITH_TIMESTAMPS = {"asf", "flv", "matroska", "mov", "mpeg", "mpegts", "mxf", "ogg", "rm"}
_IN_WHOLE_FRAMES = {"ape", "flac", "tta"}  # even after trimming
_BROADCASTS = {"mpeg", "mpegts"}
_TAGS = (b"ID3", b"TAG", b"APETAGEX")
_BLOCK_SAMPLES = 2**15
_MOST_DAMAGE = 0.1  # the share of packets that may be replaced by silence
_MOST_SHORTFALL = 0.25  # seconds


class Decoder:
    """Decodes one sound track, at its own rate unless `sample_rate` is given.

    Attributes:
        origin: The timestamp of the first sample, in seconds. It is known once a block has been taken.
    """

    exact = False

    def __init__(
        self,
        file: BinaryIO,
        source: Source,
        track: int | None,
        ignore_length: bool = False,
        sample_rate: int | None = None,
    ) -> None:
        self._source, self._track = source, track
        self._container = containers.open_container(file, source.name, ignore_length)
        try:
            self._stream = stream = containers.sound_track(self._container, source.name, track)
        except AudioError:
            self.close()
            raise
        self._kind, self._codec = self._container.format.name.split(",")[0], stream.codec_context.codec.canonical_name
        timeline = Timeline(self._lead_in, source, broadcast=self._kind in _BROADCASTS)
        self._timeline, self._packets_end, self.origin = timeline, 0, 0.0
        self._clock = avi.Clock(file, stream) if self._kind == "avi" else None
        self.sample_rate: int = sample_rate or stream.codec_context.sample_rate
        self.channels: int = stream.codec_context.channels
        seconds = (self._container.duration or 0) / av.time_base
        if stream.duration and stream.time_base:
            seconds = float(stream.duration * stream.time_base)
        self.expected_samples = max(round(seconds * self.sample_rate), 0)

    def blocks(self) -> Iterator[np.ndarray]:
        self._mention_other_tracks()
        pending: list[np.ndarray] = []
        given = held = 0
        for samples in self._decoded():
            if held >= _BLOCK_SAMPLES:
                yield np.concatenate(pending)
                pending, given, held = [], given + held, 0
            pending.append(samples)
            held += len(samples)
        padding = self._padding(given + held)
        if pending:
            yield np.concatenate(pending)[: held - padding if 0 < padding < len(pending[-1]) else held]

    def close(self) -> None:
        self._container.close()

    def _mention_other_tracks(self) -> None:
        indices = [stream.index for stream in self._container.streams.audio]
        if self._track is None and len(indices) > 1:
            self._source.warn(
                f"has {len(indices)} sound tracks: {containers.listed_tracks(self._container)}. "
                f"Track {indices.index(self._stream.index) + 1} is read. Choose with --track, or track= in Python."
            )

    def _lead_in(self, first_timestamp: float) -> float:
        seconds = containers.lead_in(self._stream, first_timestamp)
        self.origin = first_timestamp - seconds
        return seconds

    def _padding(self, decoded: int) -> int:
        """MP4 states the true length, which ends within the last packet: the rest of that packet is padding."""
        stated = self.expected_samples
        if self._kind != "mov" or not stated:
            return 0
        if abs(self._packets_end - stated) <= self.sample_rate // 1000:
            stated = self._packets_end  # the header's length is rounded to milliseconds
        end = decoded - round(self._timeline.shift * self.sample_rate)
        if max(end, self._packets_end) < stated - _MOST_SHORTFALL * self.sample_rate:
            detail = f"it ends after {end / self.sample_rate:.1f} of {stated / self.sample_rate:.1f} s"
            raise headers.truncated(self._source.name, detail)
        return end - stated

    def _decoded(self) -> Iterator[np.ndarray]:
        converter, source_form = None, None
        try:
            for _, seconds, frame in self._timeline.filled(self._spans()):
                form = frame and (frame.format.name, frame.layout.name, frame.sample_rate)
                if form != source_form:  # joined files and broadcasts change midway
                    yield from self._converted(converter, None)
                    converter, source_form = frame and self._converter(frame), form
                yield from self._converted(converter, frame) if frame else self._silence(seconds)
            yield from self._converted(converter, None)
        except (av.FFmpegError, OSError) as error:
            raise headers.truncated(self._source.name, f"decoding fails ({error.strerror})") from None

    def _converter(self, frame: av.AudioFrame) -> av.AudioResampler:
        """Which also puts surround channels into WAV's order."""
        mask = speakers.mask_of(frame.layout)
        layout = (
            f"{self.channels}c" if frame.layout.nb_channels != self.channels else hex(mask) if mask else frame.layout
        )
        return av.AudioResampler("flt", layout, self.sample_rate)

    def _converted(self, converter: av.AudioResampler | None, frame: av.AudioFrame | None) -> Iterator[np.ndarray]:
        for converted in converter.resample(frame) if converter else ():
            yield converted.to_ndarray().reshape(-1, self.channels)

    def _silence(self, seconds: float) -> Iterator[np.ndarray]:
        samples = round(seconds * self.sample_rate)
        for start in range(0, samples, _BLOCK_SAMPLES):
            yield np.zeros((min(_BLOCK_SAMPLES, samples - start), self.channels), np.float32)

    def _spans(self) -> Iterator[Span]:
        """Yields the sound, and for undecodable packets within it the silence that keeps the timing."""
        good = lost = pending = 0
        frame_seconds = 0.0
        for packet in self._container.demux(self._stream):
            if packet.pts is not None and packet.duration and packet.time_base:
                ticks = packet.pts + packet.duration - (self._stream.start_time or 0)
                self._packets_end = round(ticks * packet.time_base * self.sample_rate)
            try:
                spans = self._decoded_packet(packet)
            except (av.InvalidDataError, av.error.PatchWelcomeError):
                pending += not bytes(packet).startswith(_TAGS)  # at the very end this is junk, and no sound is missing
                continue
            for span in spans:
                yield from [Span(None, frame_seconds)] * (pending if frame_seconds else 0)
                good, lost, pending, frame_seconds = good + 1, lost + pending, 0, span.seconds
                yield self._timed(span, packet)
        if pending and self._kind in _IN_WHOLE_FRAMES:
            raise headers.truncated(self._source.name, "it ends in the middle of a frame")
        if lost + pending > max(_MOST_DAMAGE * good, 2) or (pending and not good):
            detail = f"{lost + pending} of its {good + lost + pending} packets are not sound"
            raise headers.truncated(self._source.name, detail)
        if lost:
            self._source.warn(f"{lost} damaged packets were replaced by silence.")

    def _timed(self, span: Span, packet: av.Packet) -> Span:
        if self._kind in _WITH_TIMESTAMPS:
            return span
        return span._replace(start=self._clock.start_of(packet, span.seconds) if self._clock else None)

    def _decoded_packet(self, packet: av.Packet) -> list[Span]:
        if self._codec not in amr.CODECS or self.channels > 1 or not packet.size:
            return [Span(frame.time, frame.samples / frame.sample_rate, frame) for frame in self._stream.decode(packet)]
        start = None if packet.pts is None or not packet.time_base else float(packet.pts * packet.time_base)
        spans: list[Span] = []
        for speech in amr.frames(bytes(packet), self._codec):
            for frame in self._stream.codec_context.decode(av.Packet(speech)) if speech else [None]:
                spans.append(Span(None if spans else start, amr.FRAME_SECONDS, frame))
        return spans
