"""From a Python function to a graph: stand-ins for arrays, and a rule for each NumPy function.
May import: _tape, _numerics, _native.
"""
