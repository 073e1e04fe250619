"""Whether a run has succeeded: the rule on its gradient, and the verification of that.
May import: _steps, _scaling, _objective, _residuals, _run, _bundle, _numerics, _native.
"""
