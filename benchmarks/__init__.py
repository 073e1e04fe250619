"""Benchmarks for asv, and in `compare` the tables against peers."""
