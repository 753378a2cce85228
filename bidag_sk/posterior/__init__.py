"""The sample of DAGs, and from it probabilities, diagnostics, predictions, effects."""
