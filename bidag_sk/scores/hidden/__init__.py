"""Unseen causes that may act on every column."""
