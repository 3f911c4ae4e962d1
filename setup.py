"""Builds the compiled kernels; everything else is declared in pyproject.toml."""

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "distflex._kernels._c",
            ["distflex/_kernels/module.c"],
            depends=[f"distflex/_kernels/{name}.h" for name in ("vectors", "matrices")],
            extra_compile_args=["-O3", "-g0", "-fopenmp-simd", "-fno-math-errno"],
        )
    ]
)
