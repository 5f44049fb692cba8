"""Weighted least squares with precomputed gains, and its residual (Conte et al., equations 8 and 11)."""

import numpy as np

from .small cimport cplx, norm2


cdef class Wls:
    """Estimators that each read some channels of one frame. Their arrays lie end to end.

    sizes [estimators, 2] holds the rows and states of each. channels and weights have an entry a row.
    Each gain is [states, rows] and each model [rows, states], row-major.
    """

    def __init__(self, sizes, channels, weights, gains, models):
        if sizes.ndim != 2 or sizes.shape[1] != 2 or (sizes < 0).any() or (channels < 0).any():
            raise ValueError("a size or channel of the estimators is out of range")
        rows, states = sizes.astype(np.int64).T
        if not (len(channels) == len(weights) == rows.sum() and len(gains) == len(models) == (rows * states).sum()):
            raise ValueError("the arrays of the estimators do not match their sizes")
        self.sizes, self.channels, self.weights, self.gains, self.models = sizes, channels, weights, gains, models
        self.width, self.states = channels.max(initial=-1) + 1, states.sum()
        self.gathered = np.zeros(rows.max(initial=0), complex)

    def estimate(self, const cplx[::1] frame, cplx[::1] states, cplx[::1] residuals, double[::1] costs):
        """Write each estimator's states, its residuals (one a row), and their weighted sum of squares."""
        if (frame.shape[0] < self.width or states.shape[0] != self.states
                or residuals.shape[0] != self.channels.shape[0] or costs.shape[0] != self.sizes.shape[0]):
            raise ValueError("the arrays do not match the estimators")
        with nogil:
            self._estimate(frame, states, residuals, costs)

    cdef void _estimate(self, const cplx[::1] frame, cplx[::1] states, cplx[::1] residuals,
                        double[::1] costs) noexcept nogil:
        cdef Py_ssize_t e, r, s, rows, count, row = 0, state = 0, cell = 0
        cdef cplx total
        for e in range(self.sizes.shape[0]):
            rows, count = self.sizes[e, 0], self.sizes[e, 1]
            for r in range(rows):
                self.gathered[r] = frame[self.channels[row + r]]
            for s in range(count):
                total = 0
                for r in range(rows):
                    total = total + self.gains[cell + s * rows + r] * self.gathered[r]
                states[state + s] = total
            costs[e] = 0
            for r in range(rows):
                total = self.gathered[r]
                for s in range(count):
                    total = total - self.models[cell + r * count + s] * states[state + s]
                residuals[row + r] = total
                costs[e] += self.weights[row + r] * norm2(total)
            row, state, cell = row + rows, state + count, cell + rows * count
