"""TFLite files from before exports had a checksum."""

from kerasep.conversion import in_place
from kerasep.conversion.flatbuffer import Flatbuffer
from kerasep.errors import ModelError


def mended(content: bytes, origin: object) -> bytes:
    """Such a file can be wrong wherever XNNPACK leaves operators to LiteRT's own kernels."""
    try:
        file = Flatbuffer(content)
        return file.to_bytes() if in_place.protect_shared_tensors(file) else content
    except Exception as error:  # The generated reader checks nothing, and fails as the damage happens to lead it.
        raise ModelError(f"{origin}: is damaged or cut off. Copy or export it again.") from error
