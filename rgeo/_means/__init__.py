"""Weighted Riemannian means. A manifold hands in its kernels, and exports the result as `mean`.
May import: _geometry, _bundle, _numerics, _native.
"""
