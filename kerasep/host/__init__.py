"""The process that kerasep runs in: its files, memory, standard error and the user's modules."""
