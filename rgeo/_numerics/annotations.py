"""Annotations. The `Annotated` ones also give Numba the types of struct fields and results."""

from typing import Annotated, Any

import numpy as np
from numba import types
from numpy.typing import NDArray

Array = NDArray[Any]
Vector = Annotated[NDArray[np.float64], types.float64[::1]]
Matrix = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Indices = Annotated[NDArray[np.intp], types.intp[::1]]
Pointer = Annotated[Any, types.CPointer(types.float64)]
Pair = Annotated[tuple[float, float], types.UniTuple(types.float64, 2)]
Point = Any  # an array, or a tuple of points

EPS = float(np.finfo(np.float64).eps)
