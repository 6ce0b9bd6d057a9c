"""Compile the kernels. Everything else about the package is in setup.cfg."""

import sys
from glob import glob

from setuptools import Extension, setup

# No -march=native: the login node that compiles is often not the node that runs.
FLAGS = ["-O3", "-g0", "-std=c++17"]
if sys.platform == "linux":
    FLAGS.append("-fcx-limited-range")  # Multiplies complex numbers in line, without a call that checks for NaN.

# A plain C library that ctypes loads. It is declared as an extension only so that setuptools builds and ships it.
KERNELS = Extension(
    "hpc_hops.kernels._native",
    sources=sorted(glob("hpc_hops/kernels/*.cpp")),
    depends=sorted(glob("hpc_hops/kernels/*.hpp")),
    extra_compile_args=FLAGS,
    language="c++",
)

setup(ext_modules=[KERNELS])
