"""The machinery of least squares: the Gauss-Newton model, and the ways to minimise it.
May import: _solver, _stopping, _steps, _scaling, _objective, _residuals, _run, _cholesky, _blocks,
_bundle, _numerics, _native.
"""
