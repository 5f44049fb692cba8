"""The compiled kernels. Constructors take the scratch space; calls release the GIL and allocate nothing."""
