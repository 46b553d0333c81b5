"""Which loudspeaker each channel is for. Arrays hold channels in WAV's order, that of the bits of its channel mask."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import av

_NAMES = (
    *("FL", "FR", "FC", "LFE", "BL", "BR", "FLC", "FRC", "BC", "SL", "SR"),
    *("TC", "TFL", "TFC", "TFR", "TBL", "TBC", "TBR"),
)
USUAL_MASKS = {1: 0x4, 2: 0x3}


def mask_of(layout: "av.AudioLayout") -> int:
    """The mask for one of FFmpeg's layouts, or 0 unless each channel has a bit of its own."""
    names = [channel.name for channel in layout.channels]
    mask = sum(1 << _NAMES.index(name) for name in set(names) if name in _NAMES)
    return mask if mask.bit_count() == len(names) else 0
