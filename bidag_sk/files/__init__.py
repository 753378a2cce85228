"""Read and write tables, and the archive and the values of a saved model."""
