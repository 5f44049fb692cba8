from typing import Any

from numpy.typing import NDArray

from .wls import Wls

_Array = NDArray[Any]

class Watch:
    def __init__(
        self, wls: Wls, pull: _Array, expected: _Array, ratio: _Array, noisiest: float, mean: _Array, level: _Array
    ) -> None: ...
    def see(self, frame: _Array, ready: bool, mean_rate: float, level_rate: float) -> bool: ...
