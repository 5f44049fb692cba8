from typing import Any

from numpy.typing import NDArray

def invert_factor(covariance: NDArray[Any], out: NDArray[Any]) -> bool: ...
