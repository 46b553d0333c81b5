"""From the files that a user names to folders of outputs."""
