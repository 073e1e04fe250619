"""Matrices and functions as operators on blocks: their products, checks and inverses.
May import: _bundle, _numerics, _native.
"""
