"""Keep BLAS to one thread: on our small matrices more threads only spin and add delay."""

import os


def use_one_thread() -> None:
    """Call before NumPy is first imported. A value that the user set is kept."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
