import numpy as np
from numpy.typing import NDArray

from msdbfa._typing import Floats

def hash_rows(X: Floats, keys: NDArray[np.int64]) -> NDArray[np.uint64]: ...
