"""The likelihood of `AdditiveScore`."""
