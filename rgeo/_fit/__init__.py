"""The machinery of least squares: the Gauss-Newton model, and the ways to minimise it.
May import: _solver, _cholesky, _blocks, _bundle, _numerics, _native.
"""
