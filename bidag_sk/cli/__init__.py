"""The command ``bidag-sk``."""

from bidag_sk.cli.run import main

__all__ = ["main"]
