"""What makes the CPU fast: threads, BLAS and LAPACK calls, and the compiled product."""
