"""A problem's automatic derivatives in the roles of its functions, and the checks on their values.
May import: _terms, _bundle, _autodiff, _tracing, _tape, _numerics, _native.
"""
