"""The compiled kernels. Constructors check shapes and take scratch space; calls release the GIL and allocate nothing."""
