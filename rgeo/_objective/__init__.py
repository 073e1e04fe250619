"""The counted cost, gradient and Hessian of a run, however they were given.
May import: _residuals, _run, _derivation, _bundle, _numerics, _native.
"""
