from typing import Any

from numpy.typing import NDArray

from .adjoint import Adjoint

_Array = NDArray[Any]

class Jacobian:
    outputs: int
    parameters: int
    columns: int
    def __init__(
        self,
        adjoint: Adjoint,
        priors: dict[str, float],
        channels: _Array,
        entry: _Array,
        sign: _Array,
        unknown: _Array,
        element: _Array,
        legs: _Array,
        siemens: _Array,
        segments: _Array,
        is_line: _Array,
    ) -> None: ...
    def fill(
        self,
        phasors: _Array,
        errors: _Array,
        off_nominal: float,
        blend: float,
        theta: _Array,
        branch: int,
        x: float,
        amps: _Array,
        out: _Array,
        by_amps: _Array,
        volts: _Array,
        ohms: _Array,
    ) -> bool: ...
