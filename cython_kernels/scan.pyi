from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]

def scan(
    ends: _Array,
    residual: _Array,
    weights: _Array | None,
    volts: _Array,
    ohms: _Array,
    bounds: _Array,
    order: _Array,
    margin: float,
    temper: float,
    out: _Array,
) -> None: ...
