"""The machinery of the augmented Lagrangian: its penalty, its rows' units, and the inner solves.
May import: _direct, _solver, _stopping, _steps, _scaling, _objective, _residuals, _run, _bundle,
_numerics, _native.
"""
