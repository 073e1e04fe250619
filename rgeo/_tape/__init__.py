"""Graphs of array operations, their derivatives, and the machine that runs them.
May import: _numerics, _native.
"""
