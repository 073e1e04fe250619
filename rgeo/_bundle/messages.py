"""What a result says of each status, by its name.

No compiled code depends on this module.
"""

MESSAGES = {
    "CONVERGED": "Converged: the gradient's norm is within the tolerance.",
    "ROUNDING": "Converged: the point is stationary to within rounding.",
    "MAX_ITER": (
        "Stopped at the iteration limit. Raise max_iter, start again from x, or add a "
        "preconditioner."
    ),
    "MAX_TIME": "Stopped at the time limit. Raise max_time, or start again from x.",
    "CALLBACK": "Stopped because the callback asked to.",
    "STALLED": (
        "Stopped because steps no longer gain anything. If gtol is below the rounding in the "
        "gradient, raise it or leave it out. Otherwise a derivative may be wrong, which "
        "rgeo.check_gradient and rgeo.check_hessian would show, or the cost may be noisy, "
        "unbounded or not smooth here. Or x has run off to where the cost no longer tells it "
        "apart: try another start."
    ),
    "BAD_GRADIENT": (
        "Stopped because the gradient disagrees with the slope of the cost. Check the gradient, "
        "its sign included, with rgeo.check_gradient. One that is given as grad must be tangent."
    ),
    "NOT_FINITE": (
        "Stopped because the cost, a derivative or the preconditioner gave NaN or infinity. Check "
        "the data in args, and that the functions are defined at x."
    ),
    "ERROR": "This item raised an exception. Solve it alone to see which.",
    "RUNNING": "Still running.",
    "INFEASIBLE": (
        "Stopped where the constraints are violated, and no step nearby violates them less. They "
        "may contradict each other or the manifold, or another start may meet them. If their own "
        "rounding is to blame, give ctol."
    ),
    "SETTLED": (
        "Settled: a fresh search from x ended at the same cost. Without derivatives, that is "
        "evidence of a local minimum, but no proof of a stationary point."
    ),
    "STOPPED": "Stopped by the solver itself, before the stopping rule was met.",
    "INTERRUPTED": "Stopped by Ctrl-C. To go on, start again from x.",
}
DIFFERENCED = (
    " Most of the work went on finite differences. Give a derivative, or leave autodiff out to "
    "have them made from plain NumPy."
)
