"""The prior on DAGs: constraints, and what a quick search learns from the table."""
