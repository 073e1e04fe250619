"""Residuals and their Jacobians at a run's points, in every form that they may have.
May import: _run, _blocks, _derivation, _terms, _bundle, _numerics, _native.
"""
