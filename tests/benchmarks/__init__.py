"""Benchmarks. Run ``python -m tests.benchmarks --help``."""
