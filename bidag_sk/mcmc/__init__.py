"""Moves, chains, tempering, the search, expansion of the space, and exact sums."""
