"""Scores: local scores, batches of them for a table, and parameter posteriors."""
