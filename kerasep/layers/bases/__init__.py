"""Analysis and synthesis bases."""

from kerasep import needs_tensorflow  # noqa: F401, since `kerasep.layers` imports the bases first
