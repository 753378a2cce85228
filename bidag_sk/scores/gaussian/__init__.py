"""The likelihood of `BGe`, `MixedScore` and `CopulaScore`."""
