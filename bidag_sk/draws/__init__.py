"""The DAGs that chains saved, and whether the chains agree."""
