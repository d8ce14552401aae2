"""One numpy array for all ranks: each fills its share of the rows, and rank 0 sums them all.

Run: dsmrun -n 4 --nodes 2 python3 shared_array.py
"""
import ctypes

import numpy as np
import numpy.typing as npt

dsm = ctypes.CDLL("libtxdsm.so.0")
dsm.dsm_alloc_all.argtypes = [ctypes.c_size_t]
dsm.dsm_alloc_all.restype = ctypes.c_void_p
dsm.dsm_last_error.restype = ctypes.c_char_p


def check(succeeded: bool) -> None:
    if not succeeded:
        raise RuntimeError(dsm.dsm_last_error().decode())


def shared_matrix(rows: int, columns: int) -> npt.NDArray[np.float64]:
    """Every rank calls it, and gets the same zeroed memory."""
    buffer = ctypes.c_double * (rows * columns)
    address: int | None = dsm.dsm_alloc_all(ctypes.sizeof(buffer))
    check(address is not None)
    return np.ctypeslib.as_array(buffer.from_address(address or 0)).reshape(rows, columns)


def work() -> None:
    rank: int = dsm.dsm_rank()
    matrix = shared_matrix(600, 500)
    mine = np.array_split(np.arange(len(matrix)), dsm.dsm_size())[rank]
    matrix[mine] = np.outer(mine, np.arange(500))
    check(dsm.dsm_barrier() == 0)
    if rank == 0:
        print(f"sum {matrix.sum():.0f}")


check(dsm.dsm_init() == 0)
work()  # no array may outlive dsm_finalize, which unmaps the heap
check(dsm.dsm_finalize() == 0)
