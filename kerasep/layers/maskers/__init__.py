"""The networks that turn features into masks."""
