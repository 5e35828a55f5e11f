"""The BLAS and LAPACK that the compiled kernels call, and the threads that they were given."""

import ctypes
from array import array
from functools import cache
from typing import Any


@cache
def routines() -> bytes:
    """The addresses of dgemm and dsyevd, which SciPy publishes for compiled code."""
    before = _loaded()
    from scipy.linalg import cython_blas, cython_lapack

    # SciPy may bring a BLAS of its own, which must not escape a limit set on NumPy's.
    for library in _loaded() if before else ():
        if library.filepath not in [known.filepath for known in before]:
            library.set_num_threads(min(known.num_threads for known in before))
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    capsules = cython_blas.__pyx_capi__["dgemm"], cython_lapack.__pyx_capi__["dsyevd"]
    return array("Q", [address_of(capsule, name_of(capsule)) for capsule in capsules]).tobytes()


@cache
def libraries() -> list[Any]:
    """The controllers of NumPy's BLAS and SciPy's."""
    routines()
    return _loaded()


def _loaded() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers
