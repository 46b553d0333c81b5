"""What only stored work of earlier releases needs in order to open."""
