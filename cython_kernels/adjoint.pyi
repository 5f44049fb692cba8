from typing import Any

from numpy.typing import NDArray

from .sweep import Sweep

_Array = NDArray[Any]

class Adjoint:
    meters: int
    def __init__(self, sweep: Sweep, start: _Array, entry: _Array, weight: _Array) -> None: ...
    def respond(self, root: _Array, drawn: _Array, legs: _Array) -> None: ...
    def read(self, state: _Array, branch: int, x: float, amps: _Array, values: _Array, slopes: _Array) -> None: ...
