"""Tables from files, and their validated, encoded form."""
