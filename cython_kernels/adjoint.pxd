from .small cimport cplx
from .sweep cimport Sweep


cdef class Adjoint:
    cdef Sweep sweep
    cdef readonly Py_ssize_t meters
    cdef const int[::1] start
    cdef int[::1] entry
    cdef cplx[::1] weight
    cdef cplx[:, :, ::1] seed
    cdef cplx[:, ::1] by_volts, by_sink, work
    cdef cplx[:, :, :, ::1] response  # [meters, buses, (inside the near end, inside the far end, series volts), 3]

    cdef void _respond(self, cplx* root, cplx* drawn, cplx* legs) noexcept nogil
    cdef void _values(self, const cplx* state, cplx* values) noexcept nogil
    cdef void _transposed_sweep(self, Sweep s, Py_ssize_t r) noexcept nogil
    cdef void _slopes(self, Sweep s, const cplx* state, int branch, double x, const cplx* amps,
                      cplx* out) noexcept nogil
