"""Benchmarks. Each module measures its figures beside their baselines: `python -m benchmarks`."""
