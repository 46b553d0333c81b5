"""One reader for each kind of data on disk, in plain Python."""
