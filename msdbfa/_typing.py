"""Type aliases."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
Sizes = tuple[Any, ...]  # a ``Dimensions``, as the core takes it
ProgressCallback = Callable[[int], object]  # is told how many more units of work are done
