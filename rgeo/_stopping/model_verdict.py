"""What a solver with a model of the cost tells the stopping rule about the current point."""

from rgeo._native.jit import helper
from rgeo._run.state import Run

# The model's minimum is here, gains only rounding, cannot be trusted, or lies elsewhere.
NO_MODEL, ARRIVED, NO_GAIN, UNSURE, ELSEWHERE = range(5)


@helper(lean=True)
def report_verdict(run: Run, verdict: int, sees_all: bool) -> None:
    """If the model sees every direction, its Newton step needs no verification."""
    run.stopping.verdict = verdict
    run.stopping.is_trusted = sees_all and verdict in (ARRIVED, NO_GAIN)


@helper(lean=True)
def report_promise(run: Run, gain: float, travel: float) -> None:
    """The run goes on while this gain is not negligible, however small its gradient."""
    run.stopping.progress.promise, run.stopping.progress.travel = gain, travel


@helper(lean=True)
def report_progress(run: Run) -> None:
    """Of a kind that the gradient's norm may hide."""
    run.stopping.idle = 0.0
