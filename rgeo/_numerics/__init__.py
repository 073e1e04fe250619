"""Tuned loops on arrays, and their checks: vectors, products, factorisations, sparse matrices.
May import: _native.
"""
