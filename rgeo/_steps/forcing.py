"""How far an inner iteration goes: the residual that it aims for, and its limit."""

from rgeo._native.jit import helper, linked
from rgeo._numerics.arguments import fail


@helper(lean=True)
def forcing(size: float, reference: float, kappa: float, theta: float) -> float:
    """The residual to aim for: rule (11), with the gradient measured against a reference."""
    ratio = size / reference if reference > 0.0 else 1.0
    return size * min(ratio if theta == 1.0 else ratio**theta, kappa)


@linked
def check_forcing(kappa: float, theta: float) -> None:
    if not 0.0 <= kappa < 1.0:
        fail("kappa must be at least 0 and below 1, not {}", (kappa,))
    if not theta >= 0.0:
        fail("theta must be zero or more, not {}", (theta,))


@helper(lean=True)
def default_limit(dim: int) -> int:
    """In floating point, CG needs more than `dim` steps on an ill-conditioned operator."""
    return 4 * dim + 10
