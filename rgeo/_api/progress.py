"""Showing a run: a bar or a table while it lasts, and a plot afterwards."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

from rgeo._bundle.result import Result
from rgeo._native.handles import takes_only
from rgeo._numerics.extras import optional

Callback = Callable[..., Any]


@contextlib.contextmanager
def _bar() -> Iterator[Callable[[Result], None]]:
    # No total: a run seldom comes near its iteration limit.
    with optional("tqdm.auto", "progress", "progress='bar'").tqdm(desc="rgeo") as bar:

        def show(state: Result) -> None:
            bar.set_postfix_str(f"cost {state.fun:.9g}, gradient {state.grad_norm:.2e}", False)
            bar.update()

        yield show


@contextlib.contextmanager
def _table() -> Iterator[Callable[[Result], None]]:
    print(f"{'iter':>6} {'cost':>23} {'gradient':>9} {'nfev':>7} {'ngev':>7} {'nhev':>7} seconds")
    start = time.perf_counter()

    def show(state: Result) -> None:
        counts = f"{state.nfev:7} {state.ngev:7} {state.nhev:7} {time.perf_counter() - start:7.3f}"
        print(f"{state.nit:6} {state.fun:23.15e} {state.grad_norm:9.2e} {counts}", flush=True)

    yield show


@contextlib.contextmanager
def showing(progress: Any, callback: Callback | None) -> Iterator[Callback]:
    """A callback that shows the progress and then calls the user's."""
    if progress not in (True, "bar", "table"):
        raise ValueError(f"progress must be 'bar', 'table', True or False, not {progress!r}")
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function, not {type(callback).__name__}")
    with _table() if progress == "table" else _bar() as show:

        def both(state: Result, *args: Any) -> Any:
            show(state)
            if callback is not None:
                return callback(state) if takes_only(callback, 1) else callback(state, *args)
            return False

        yield both


def axes_or_new(axes: Any, purpose: str) -> Any:
    return axes or optional("matplotlib.pyplot", "plot", purpose).subplots(layout="constrained")[1]


def plot_history(result: Result, axes: Any = None, *, against: str = "nit", **style: Any) -> Any:
    """Plot the gradient's norm of a run made with `history=True`, and return the axes.

    against : "nit", "time", "nfev", "ngev" or "nhev".
    style : passed to Matplotlib, such as `label=`.
    """
    if len(result.history) == 0:
        raise ValueError("result has no history; solve with history=True")
    labels = {"nit": "iteration", "time": "seconds", "nfev": "cost evaluations"}
    labels |= {"ngev": "gradient evaluations", "nhev": "Hessian products"}
    if against not in labels:
        raise ValueError(f"against must be one of {', '.join(labels)}, not {against!r}")
    axes, history = axes_or_new(axes, "plot_history"), result.history
    places = range(len(history)) if against == "nit" else history[against]
    axes.semilogy(places, history["grad_norm"], **style)
    axes.set(xlabel=labels[against], ylabel="gradient norm")
    return axes
