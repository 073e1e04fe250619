"""The ratios by which measurements of the cost are judged, here and in the stopping rule.

Each is an order of magnitude, and none is finely tuned.
"""

SAFETY = 0.1  # on an estimate that may be ten times too large
MARGIN = 10.0  # on one that may be ten times too small
VISIBLE = 4.0  # roundings: a fall is the difference of two costs, and is compared with another
CLEAR = 1e2  # a signal over its noise, from which it has two good digits
SLIGHT = 1e-2  # a part of a whole that leaves those digits alone
FAINT = 1e-3  # a part that, squared in a cost, is lost in any but an exact measurement
COARSE = 1e-7  # the relative rounding of a cost that was computed in single precision
VALLEY = 1e-6  # a curvature beside its neighbours', at which a difference no longer sees it
VANISHED = 1e-12  # a part of a first gradient or fall that leaves a few digits above rounding
NEGLIGIBLE = 1e-20  # a part of a cost, which near a minimum is ten digits of x
TINY = 1e-300  # stands in for a zero that would be divided by
HUGE = 1e150  # the longest step whose square is finite
