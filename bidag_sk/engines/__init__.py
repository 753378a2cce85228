"""The ways to a posterior. Each takes a `Job` and returns a `Result`."""
