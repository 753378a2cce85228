"""The likelihood of `BDe` and `BDeCat`."""
