"""Compile the kernels and ship the example jobs. Everything else about the package is in setup.cfg."""

import os
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from glob import glob
from pathlib import Path

import nanobind
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py
from setuptools.errors import CompileError

# No -march=native: the login node that compiles is often not the node that runs.
FLAGS = ["-O3", "-g0", "-std=c++17", "-fvisibility=hidden", "-DNDEBUG", "-DNB_COMPACT_ASSERTIONS"]
# These let complex arithmetic be inlined and vectorised. Not every compiler knows them all.
SPEED_FLAGS = ["-fcx-limited-range", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"]
# For nanobind's own source, which needs the second and compiles faster with the first.
BINDING_FLAGS = ["-Os", "-fno-strict-aliasing"]
MOST_COMPILERS = 4  # At once. A login node has many cores, and is shared.

NANOBIND = Path(nanobind.include_dir()).parent
KERNELS = Extension(
    "hpc_hops.kernels._native",
    sources=sorted(glob("hpc_hops/kernels/*.cpp")),
    depends=sorted(glob("hpc_hops/kernels/*.hpp")),
    include_dirs=[nanobind.include_dir(), str(NANOBIND / "ext" / "robin_map" / "include")],
    language="c++",
)


class BuildKernels(build_ext):
    """nanobind's recipe without CMake: its source is compiled, beside the others, and linked in."""

    def build_extension(self, extension):
        if not Path(sysconfig.get_path("include"), "Python.h").exists():
            raise SystemExit("The kernels need Python's headers. Install python3-dev (Debian) or python3-devel.")
        flags = FLAGS + [flag for flag in SPEED_FLAGS if self.accepts(flag)]
        compile_all = self.compiler.compile

        def compile_side_by_side(sources, **options):
            work = {str(NANOBIND / "src" / "nb_combined.cpp"): FLAGS + BINDING_FLAGS} | dict.fromkeys(sources, flags)
            with ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_COMPILERS)) as pool:
                made = [pool.submit(compile_all, [file], **options | {"extra_postargs": work[file]}) for file in work]
            return [each.result()[0] for each in made]

        self.compiler.compile = compile_side_by_side
        super().build_extension(extension)

    def accepts(self, flag):
        """By a trial of the very call that compiles the kernels: which compiler that runs depends on setuptools."""
        with tempfile.TemporaryDirectory() as folder:
            (source := Path(folder, "trial.cpp")).touch()
            try:
                self.compiler.compile([str(source)], output_dir=folder, extra_postargs=[flag, "-Werror"])
            except CompileError:
                print(f"The compiler does not take {flag}, so the kernels are built without it.")
                return False
        return True


class BuildWithExamples(build_py):
    """Copy jobs/ into the package, where `hpc-hops example` finds it."""

    def run(self):
        super().run()
        examples = Path(self.build_lib, "hpc_hops", "examples")
        self.mkpath(str(examples))
        for file in sorted(Path("jobs").glob("*")):
            if file.suffix in (".toml", ".dat", ".csv", ".pdb", ".py"):
                self.copy_file(str(file), str(examples))


setup(ext_modules=[KERNELS], cmdclass={"build_ext": BuildKernels, "build_py": BuildWithExamples})
