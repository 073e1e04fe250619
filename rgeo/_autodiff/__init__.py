"""Derivatives of a cost or residual, from rgeo's own tapes, PyTensor, JAX, PyTorch or Autograd.
May import: _tracing, _tape, _numerics, _native.
"""
