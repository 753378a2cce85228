"""The search for the best DAG: greedy, annealed and iterative."""
