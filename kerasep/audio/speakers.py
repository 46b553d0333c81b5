"""Which loudspeaker each channel is for. Arrays hold channels in WAV's order, that of the bits of its channel mask."""

from collections.abc import Sequence

_NAMES = (
    *("FL", "FR", "FC", "LFE", "BL", "BR", "FLC", "FRC", "BC", "SL", "SR"),
    *("TC", "TFL", "TFC", "TFR", "TBL", "TBC", "TBR"),
)
USUAL_MASKS = {1: 0x4, 2: 0x3}


def mask_of(names: Sequence[str]) -> int:
    """The mask for FFmpeg's names of channels, or 0 unless each has a bit of its own."""
    mask = sum(1 << _NAMES.index(name) for name in set(names) if name in _NAMES)
    return mask if mask.bit_count() == len(names) else 0


def wav_order(names: Sequence[str]) -> list[int]:
    """The indices that sort channels with these names."""
    indices = range(len(names))
    return sorted(indices, key=lambda index: _NAMES.index(names[index])) if mask_of(names) else list(indices)
