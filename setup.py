"""Compile the kernels and ship the example jobs. Everything else about the package is in setup.cfg."""

import subprocess
from glob import glob
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py

# No -march=native: the login node that compiles is often not the node that runs.
FLAGS = ["-O3", "-g0", "-std=c++17"]
# These let complex arithmetic be inlined and vectorised. Not every compiler knows them all.
SPEED_FLAGS = ["-fcx-limited-range", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"]

# A plain C library that ctypes loads. It is declared as an extension only so that setuptools builds and ships it.
KERNELS = Extension(
    "hpc_hops.kernels._native",
    sources=sorted(glob("hpc_hops/kernels/*.cpp")),
    depends=sorted(glob("hpc_hops/kernels/*.hpp")),
    language="c++",
)


class BuildKernels(build_ext):
    def build_extension(self, extension):
        extension.extra_compile_args = FLAGS + [flag for flag in SPEED_FLAGS if self.accepts(flag)]
        super().build_extension(extension)

    def accepts(self, flag):
        command = [*self.compiler.compiler_so, flag, "-Werror", "-fsyntax-only", "-x", "c++", "-"]
        return subprocess.run(command, input=b"", capture_output=True).returncode == 0


class BuildWithExamples(build_py):
    """Copy jobs/ into the package, where `hpc-hops example` finds it."""

    def run(self):
        super().run()
        examples = Path(self.build_lib, "hpc_hops", "examples")
        self.mkpath(str(examples))
        for file in sorted(Path("jobs").glob("*")):
            if file.suffix in (".toml", ".dat", ".csv"):
                self.copy_file(str(file), str(examples))


setup(ext_modules=[KERNELS], cmdclass={"build_ext": BuildKernels, "build_py": BuildWithExamples})
