"""The encoding that makes an output of the same kind as its input."""

import contextlib
import dataclasses

import av

from kerasep.audio.decoding import containers, ffmpeg
from kerasep.audio.encoding import formats, muxing
from kerasep.audio.encoding.formats import Encoding, Original
from kerasep.audio.source import Source, read_at
from kerasep.errors import AudioError

# For each muxer, the codec that stands in for one without an encoder, and its extensions with the usual one first.
_MUXERS = {
    "3gp": ("aac", ".3gp .3gpp .3ga .3g2"),
    "ac3": (None, ".ac3"),
    "adts": (None, ".aac .adts"),
    "aiff": ("pcm_s16be", ".aiff .aif .aifc"),
    "asf": ("wmav2", ".wma .wmv .asf"),
    "au": ("pcm_s16be", ".au .snd"),
    "avi": ("pcm_s16le", ".avi"),
    "caf": ("pcm_s16le", ".caf"),
    "eac3": (None, ".eac3 .ec3"),
    "flac": (None, ".flac"),
    "flv": ("aac", ".flv"),
    "m4a": ("aac", ".m4a .m4b .m4r .mp4"),
    "matroska": ("flac", ".mkv .mka"),
    "mov": ("aac", ".mov .qt"),
    "mp2": (None, ".mp2 .mpa .mp3"),
    "mp3": (None, ".mp3"),
    "mp4": ("aac", ".mp4 .m4a .m4v .m4b .mov"),
    "mpegts": ("aac", ".ts .mts .m2ts"),
    "ogg": ("opus", ".ogg .opus .oga .ogv"),
    "tta": (None, ".tta"),
    "vob": ("ac3", ".mpg .mpeg .vob"),
    "w64": ("pcm_s16le", ".w64"),
    "wav": ("pcm_s16le", ".wav .wave .bwf .rf64"),
    "webm": ("opus", ".webm .weba"),
    "wv": (None, ".wv"),
}
_MP4_BRANDS = {"qt": "mov", "M4A": "m4a", "M4B": "m4a", "3g": "3gp"}
_USUAL_BITRATE = 96_000  # for each channel


def encoding(
    plain: Encoding, source: Source, track: int | None, bit_depth: int | None, bitrate: int | None
) -> Encoding:
    """`plain` is the default encoding, which stands in where nothing can write the input's format."""
    with source.open() as file:
        head = read_at(file, 0, 64)
        with containers.open_container(file, source.name) as container:
            codec_context = containers.sound_track(container, source.name, track).codec_context
            own_codec = codec_context.codec.canonical_name
            muxer = _muxer(container, own_codec, head)
            own_depth = 16 if codec_context.format and codec_context.format.bytes <= 2 else 24
            own_bitrate = codec_context.bit_rate or (container.bit_rate if len(container.streams) == 1 else None)
            timed = any(
                not containers.is_cover(one) for one in (*container.streams.video, *container.streams.subtitles)
            )
    stand_in, suffixes = _MUXERS.get(muxer, (None, ""))
    codec = own_codec if suffixes and muxing.encoder_of(own_codec) else stand_in
    if codec is None:
        source.warn(f"its format ({own_codec} in {muxer}) cannot be written, so the outputs are WAV.")
        return dataclasses.replace(plain, codec=formats.pcm_codec(bit_depth or 32))
    if codec != own_codec:
        source.warn(f"{own_codec} cannot be encoded, so the outputs hold {codec}.")
    own_suffix = source.path.suffix.lower() if source.path else ""
    usual_suffix = ".opus" if (muxer, codec) == ("ogg", "opus") else suffixes.split()[0]
    chosen = dataclasses.replace(
        plain,
        container=muxer,
        suffix=own_suffix if own_suffix in suffixes.split() else usual_suffix,
        codec=codec,
        original=Original(source, track, _origin(source, track) if timed else 0.0),
    )
    lossless = formats.is_lossless(codec)
    if bitrate if lossless else bit_depth:
        source.warn(f"{'--bitrate' if lossless else '--bit_depth'} does not apply to {codec}.")
    if not lossless:
        return _at_bitrate(chosen, bitrate, own_bitrate if codec == own_codec else None, source.name)
    if codec in formats.LOSSLESS:
        chosen = dataclasses.replace(chosen, bit_depth=bit_depth or own_depth)
    elif bit_depth:
        big_endian = codec.endswith("be") or muxer in ("aiff", "au")
        chosen = dataclasses.replace(chosen, codec=formats.pcm_codec(bit_depth, "be" if big_endian else "le"))
    muxing.check(chosen, source.name)
    return chosen


def _muxer(container: av.container.InputContainer, codec: str, head: bytes) -> str:
    """One of FFmpeg's readers serves several formats, each of which has a writer of its own."""
    kind = container.format.name.split(",")[0]
    if kind == "mov":
        brand = container.metadata.get("major_brand", "qt")
        return next((muxer for start, muxer in _MP4_BRANDS.items() if brand.startswith(start)), "mp4")
    if kind == "matroska":  # browsers put H.264 or PCM into what they call WebM, which FFmpeg writes only as Matroska
        codecs = {one.codec_context.codec.canonical_name for one in container.streams.video if one.codec_context}
        return "webm" if b"webm" in head and codecs | {codec} <= {"vp8", "vp9", "av1", "opus", "vorbis"} else kind
    return {"aac": "adts", "mpeg": "vob", "mp3": "mp3" if codec == "mp3" else "mp2"}.get(kind, kind)


def _origin(source: Source, track: int | None) -> float:
    with source.open() as file, contextlib.closing(ffmpeg.Decoder(file, source, track)) as decoder:
        next(decoder.blocks(), None)
        return decoder.origin


def _at_bitrate(encoding: Encoding, asked: int | None, own: int | None, name: str) -> Encoding:
    """The bit rate that was asked for, or else the first that the encoder takes: the input's, a usual one, its own."""
    if asked and encoding.codec == "mp3":
        formats.check_mp3_bitrate(asked, encoding.sample_rate, name)
    *preferred, last = [asked] if asked else [*filter(None, [own]), _USUAL_BITRATE * encoding.channels, None]
    for bitrate in preferred:
        with contextlib.suppress(AudioError):
            muxing.check(candidate := dataclasses.replace(encoding, bitrate=bitrate), name)
            return candidate
    muxing.check(candidate := dataclasses.replace(encoding, bitrate=last), name)
    return candidate
