"""Cells that are missing, or known only to lie in an interval, and how to draw them."""
