from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]

def orthonormalise(blocks: _Array) -> None: ...
def pursue(blocks: _Array, residual: _Array, least: float, basis: _Array, chosen: _Array, scores: _Array) -> int: ...
