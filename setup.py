"""Builds the compiled kernels, a module for each C file. All else is declared in pyproject.toml."""

from pathlib import Path

from setuptools import Extension, setup

KERNELS = Path("distflex/_kernels")

setup(
    ext_modules=[
        Extension(
            f"distflex._kernels.{source.stem}",
            [str(source)],
            depends=[str(header) for header in KERNELS.glob("*.h")],
            extra_compile_args=["-O3", "-g0", "-fopenmp-simd", "-fno-math-errno"],
        )
        for source in sorted(KERNELS.glob("*.c"))
    ]
)
