"""A corpus with its noise and rooms in a few compact files, to carry to another machine."""
