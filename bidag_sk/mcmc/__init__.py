"""Moves, chains, tempering, exact sums, and the stopping rule."""
