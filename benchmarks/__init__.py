"""Benchmarks of fbhf-jax. `python -m benchmarks` lists them."""
