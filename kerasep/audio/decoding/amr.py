"""The pauses in AMR, whose frames of comfort noise or of nothing FFmpeg's decoders refuse."""

FRAME_SECONDS = 0.02

# The bytes in each type of frame that holds speech. The next type is comfort noise, and the others are empty.
_SPEECH_BYTES = {"amr_nb": (13, 14, 16, 18, 20, 21, 27, 32), "amr_wb": (18, 24, 33, 37, 41, 47, 51, 59, 61)}
_COMFORT_NOISE_BYTES = 6
_EMPTY_TYPES = (14, 15)

CODECS = tuple(_SPEECH_BYTES)


def frames(packet: bytes, codec: str) -> list[bytes | None]:
    """The frames of a packet, with None for each that is part of a pause."""
    sizes, position = _SPEECH_BYTES[codec], 0
    found: list[bytes | None] = []
    while position < len(packet):
        kind = packet[position] >> 3 & 15
        pause = kind == len(sizes) or kind in _EMPTY_TYPES
        size = sizes[kind] if kind < len(sizes) else _COMFORT_NOISE_BYTES if kind == len(sizes) else 1
        found.append(None if pause else packet[position : position + size])
        position += size
    return found
