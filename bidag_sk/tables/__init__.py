"""Score tables for a search space, and the queries that chains make of them."""
