"""Opens, repeats and closes a run: for rgeo's solvers, for a user's own, and for one evaluation.
May import: _stopping, _steps, _scaling, _objective, _residuals, _run, _derivation, _bundle,
_numerics, _native.
"""
