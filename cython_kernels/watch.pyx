"""The work done on every frame: hold it against the recent mean, through the WLS."""

import numpy as np

from libc.math cimport sqrt

from .small cimport cplx, norm2
from .wls cimport Wls


cdef class Watch:
    """`pull` [channels] weighs each channel in finding the turn that all share; `expected` and `ratio` [estimators]
    are each cost's least level, and how many times its level a cost must be to count.

    The caller owns the state: `mean` [channels], NaN where none has been seen, and `level` [estimators].
    """

    cdef Wls wls
    cdef const double[::1] pull, expected, ratio
    cdef cplx[::1] mean, change, states, residuals
    cdef double[::1] level, costs
    cdef double noisiest

    def __init__(self, Wls wls not None, pull, expected, ratio, double noisiest, mean, level):
        if not wls.width <= len(pull) == len(mean) or {len(expected), len(ratio), len(level)} != {wls.sizes.shape[0]}:
            raise ValueError("the arrays do not match the estimators")
        self.wls, self.pull, self.expected, self.ratio, self.noisiest = wls, pull, expected, ratio, noisiest
        self.mean, self.level = mean, level
        self.change, self.costs = np.zeros(len(pull), complex), np.zeros(len(level))
        self.states, self.residuals = np.zeros(wls.states, complex), np.zeros(wls.channels.shape[0], complex)

    def see(self, const cplx[::1] frame, bint ready, double mean_rate, double level_rate):
        """True if the frame is a step. If not, the mean and the levels move towards it at the given rates.

        NaN marks a missing channel. Until `ready`, each level counts as `noisiest` times the expected one, its most.
        """
        cdef bint step
        if frame.shape[0] != self.mean.shape[0]:
            raise ValueError("the frame does not match the channels")
        with nogil:
            step = self._see(frame, ready, mean_rate, level_rate)
        return step

    cdef bint _see(self, const cplx[::1] frame, bint ready, double mean_rate, double level_rate) noexcept nogil:
        cdef Py_ssize_t k
        cdef cplx turn = 0
        cdef double most
        for k in range(frame.shape[0]):
            if frame[k] == frame[k] and self.mean[k] == self.mean[k]:
                turn += self.pull[k] * self.mean[k] * frame[k].conjugate()
        turn = turn * (1 / sqrt(norm2(turn))) if turn != 0 else 1
        for k in range(frame.shape[0]):
            if self.mean[k] != self.mean[k]:
                self.mean[k] = frame[k] * turn
            self.change[k] = frame[k] * turn - self.mean[k] if frame[k] == frame[k] else 0
        self.wls._estimate(self.change, self.states, self.residuals, self.costs)
        for k in range(self.costs.shape[0]):
            most = self.noisiest * self.expected[k]
            if self.costs[k] > self.ratio[k] * (max(self.level[k], self.expected[k]) if ready else most):
                return True
        for k in range(frame.shape[0]):
            self.mean[k] = self.mean[k] + mean_rate * self.change[k]
        for k in range(self.costs.shape[0]):
            most = self.noisiest * self.expected[k]
            self.level[k] = min(self.level[k] + level_rate * (self.costs[k] - self.level[k]), most)
        return False
