"""What the second derivatives at a minimum tell: standard errors, free directions, sensitivities.
May import: _problem, _solver, _objective, _residuals, _run, _cholesky, _blocks, _terms,
_bundle, _autodiff, _numerics, _native.
"""
