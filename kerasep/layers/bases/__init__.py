"""Analysis and synthesis bases."""
