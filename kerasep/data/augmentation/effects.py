"""What happens to sounds on their way to a recording. Signals are `(..., samples, channels)`."""

import functools
import io
from typing import Any

import numpy as np
import soundfile

from kerasep import audio
from kerasep.data.augmentation.fourier import convolved

_FADE_SECONDS = 0.01
_TELEPHONE_BAND = (300.0, 3400.0)
_TELEPHONE_ORDERS = (8, 24)
_TELEPHONE_SECONDS = 0.032  # by when the filter has rung out
_LOW_PASS_TRANSITION = 0.08  # of the cutoff
_LOW_PASS_POINTS = 16  # within the transition
# soundfile's format and subtype, the rates that it takes, and the range of its compression level.
_CODECS = {
    "mulaw": ("WAV", "ULAW", (), None),
    "gsm": ("WAV", "GSM610", (), None),
    "vorbis": ("OGG", "VORBIS", (8000, 11025, 16000, 22050, 32000, 44100, 48000), (0.7, 1.0)),
}
_CODEC_PEAK = 0.7
_MP3_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
_MP3_QUALITIES = (9.5, 6.0)  # LAME's variable bit rates, where 0 is the best
_MP3_QUALITY_UNIT = 118  # FFmpeg's FF_QP2LAMBDA
_MP3_DELAY = 1105
OPUS_RATES = (8000, 12000, 16000, 24000, 48000)
_OPUS_BIT_RATES = (8000, 24000)
_OPUS_DELAY = 312  # samples at 48 kHz, the rate at which it decodes


def happens(rng: np.random.Generator, probability: float) -> bool:
    return probability > 0 and rng.random() < probability


def silence_stretch(rng: np.random.Generator, source: np.ndarray, share: float, sample_rate: int) -> None:
    """Zeroes `share` of a source in place, with fades. A stretch may run over the end and on from the start."""
    samples = source.shape[-2]
    silenced = int(share * samples)
    fade = min(int(_FADE_SECONDS * sample_rate), (samples - silenced) // 2)
    ramp = np.linspace(0, 1, fade, dtype=np.float32)
    gate = np.concatenate([np.zeros(silenced, np.float32), ramp, np.ones(samples - silenced - 2 * fade, np.float32)])
    source *= np.roll(np.concatenate([gate, ramp[::-1]]), rng.integers(samples))[:, None]


def pan(rng: np.random.Generator, channels: int) -> np.ndarray:
    """Gains that place a mono source between the channels, at constant power."""
    gains = rng.uniform(0.2, 1.0, channels)
    return (gains / np.sqrt(np.mean(gains**2))).astype(np.float32)


def telephone(signals: np.ndarray, sample_rate: int) -> np.ndarray:
    """Keeps the telephone band, without delay."""
    hertz = np.linspace(1, sample_rate / 2, int(_TELEPHONE_SECONDS * sample_rate) + 2)
    (low, high), (rise, fall) = _TELEPHONE_BAND, _TELEPHONE_ORDERS
    return _filtered(signals, ((1 + (low / hertz) ** (2 * rise)) * (1 + (hertz / high) ** (2 * fall))) ** -0.5)


def low_pass(signals: np.ndarray, sample_rate: int, cutoff: float) -> np.ndarray:
    """Leaves nothing above `cutoff`, as a resampler or a codec does, and adds no delay."""
    transition = _LOW_PASS_TRANSITION * cutoff
    hertz = np.linspace(0, sample_rate / 2, int(_LOW_PASS_POINTS * sample_rate / 2 / transition) + 2)
    return _filtered(signals, np.sin(np.pi / 2 * np.clip((cutoff - hertz) / transition, 0, 1)) ** 2)


def _filtered(signals: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """`gains` are at even steps from zero to half the rate."""
    taps, last = np.fft.fftshift(np.fft.irfft(gains)), signals.swapaxes(-1, -2)
    rows = last.reshape(-1, last.shape[-1])
    filtered = convolved(rows, np.broadcast_to(taps, (1, len(rows), len(taps))), len(taps) // 2)
    return filtered.reshape(last.shape).swapaxes(-1, -2)


def coded(rng: np.random.Generator, mixture: np.ndarray, sample_rate: int, codec: str) -> np.ndarray:
    """`(samples, channels)` after a codec at a low bit rate, at the same level and without delay."""
    gain, share = _CODEC_PEAK / (float(np.abs(mixture).max()) or 1.0), rng.random()
    result = np.zeros_like(mixture)
    through = {"opus": _opus, "mp3": _mp3}.get(codec) or functools.partial(_sndfile, codec=codec)
    for channel, signal in enumerate(mixture.T * gain):
        decoded = through(signal, sample_rate, share)
        result[: len(decoded), channel] = decoded[: len(mixture)] / gain
    return result


def _sndfile(signal: np.ndarray, sample_rate: int, share: float, codec: str) -> np.ndarray:
    container, subtype, rates, levels = _CODECS[codec]
    rate, file = nearest_above(sample_rate, rates), io.BytesIO()
    level = float(np.interp(share, (0, 1), levels)) if levels else None
    signal = audio.resample(signal, sample_rate, rate)
    soundfile.write(file, signal, rate, subtype, format=container, compression_level=level)
    file.seek(0)
    return audio.resample(soundfile.read(file, dtype="float32")[0], rate, sample_rate)


def _opus(signal: np.ndarray, sample_rate: int, share: float) -> np.ndarray:
    rate = nearest_above(sample_rate, OPUS_RATES)
    options = {
        "compression_level": "0",
        "frame_duration": "60",
        "b": str(int(np.interp(share, (0, 1), _OPUS_BIT_RATES))),
    }
    decoded = _ffmpeg(audio.resample(signal, sample_rate, rate), rate, ("libopus", "libopus"), "flt", options)
    return audio.resample(decoded[_OPUS_DELAY:], 48000, sample_rate)


def _mp3(signal: np.ndarray, sample_rate: int, share: float) -> np.ndarray:
    rate, quality = nearest_above(sample_rate, _MP3_RATES), np.interp(share, (0, 1), _MP3_QUALITIES)
    options = {"compression_level": "9", "flags": "+qscale", "global_quality": str(int(quality * _MP3_QUALITY_UNIT))}
    decoded = _ffmpeg(audio.resample(signal, sample_rate, rate), rate, ("libmp3lame", "mp3float"), "fltp", options)
    return audio.resample(decoded[_MP3_DELAY:], rate, sample_rate)


def _ffmpeg(signal: np.ndarray, rate: int, names: tuple[str, str], form: str, options: dict[str, str]) -> np.ndarray:
    """Encodes and decodes through FFmpeg, which unlike libsndfile can turn an encoder's effort down, as phones do."""
    import av

    frame = av.AudioFrame.from_ndarray(signal[None].copy(), form, "mono")
    encoder: Any = av.CodecContext.create(names[0], "w")
    decoder: Any = av.CodecContext.create(names[1], "r")
    frame.sample_rate = encoder.sample_rate = rate
    encoder.format, encoder.layout, decoder.layout = form, "mono", "mono"
    encoder.options, decoder.options = options, {"request_sample_fmt": form}
    packets = [*encoder.encode(frame), *encoder.encode(None)]
    # Bare packets, since only some releases of FFmpeg mark the encoder's delay in them.
    pieces = (piece for packet in packets for piece in decoder.decode(av.Packet(bytes(packet))))
    return np.concatenate([np.frombuffer(piece.planes[0], np.float32, piece.samples) for piece in pieces])


def nearest_above(sample_rate: int, rates: tuple[int, ...]) -> int:
    return min((rate for rate in rates if rate >= sample_rate), default=max(rates, default=sample_rate))
