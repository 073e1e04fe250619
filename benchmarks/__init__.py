"""Benchmarks for asv, in folders like the package's, and in `compare` the tables against peers.

The modules at the top are the problems that they share, and commands.
"""
