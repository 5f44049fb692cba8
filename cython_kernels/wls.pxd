from .small cimport cplx


cdef class Wls:
    cdef const int[:, ::1] sizes
    cdef const int[::1] channels
    cdef const double[::1] weights
    cdef const cplx[::1] gains, models
    cdef cplx[::1] gathered
    cdef readonly Py_ssize_t width, states

    cdef void _estimate(self, const cplx[::1] frame, cplx[::1] states, cplx[::1] residuals,
                        double[::1] costs) noexcept nogil
