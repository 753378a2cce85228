"""From ``X`` to one validated table that never changes."""
