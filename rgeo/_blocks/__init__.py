"""Sparse Jacobians as blocks in tangent coordinates, and the terms that yield them.
May import: _terms, _bundle, _numerics, _native.
"""
