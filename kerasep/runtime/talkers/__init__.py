"""Keeps each talker on one output."""
