"""Benchmarks of fbhf-jax. `python -m benchmarks --help` describes the main command."""
