"""The sample of DAGs, and what follows from it: probabilities, diagnostics, predictions, effects."""
