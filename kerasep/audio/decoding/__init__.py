"""From the bytes of a file to its samples, as a player would play them."""
