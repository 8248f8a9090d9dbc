"""Installs the C++ kernel, or if that cannot be built, a note that says why."""

import os
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

sys.path.insert(0, str(Path(__file__).resolve().parent))
import kernel_build

IS_WANTED = os.environ.get("RICCATIX_KERNEL") != "0"
COMPILER = kernel_build.system_compiler()
KERNEL = Extension(
    "riccatix._kernel._native", [], py_limited_api=kernel_build.HAS_STABLE_ABI, optional=True
)


class BuildKernel(build_ext):
    def run(self):
        (extension,) = self.extensions
        module = Path(self.get_ext_fullpath(extension.name))
        note = module.with_name("build_error.txt")
        module.parent.mkdir(parents=True, exist_ok=True)
        for earlier in (module, note):
            earlier.unlink(missing_ok=True)
        try:
            if not IS_WANTED:
                raise kernel_build.BuildError("RICCATIX_KERNEL=0 was set at the install")
            compiler = COMPILER or kernel_build.ZIG
            kernel_build.build(compiler, module, self.include_dirs, self.library_dirs)
        except kernel_build.BuildError as error:
            self.warn(f"the kernel was not built: {error}")
            note.write_text(str(error), encoding="utf-8")


setup(
    ext_modules=[KERNEL],
    cmdclass={"build_ext": BuildKernel},
    setup_requires=[kernel_build.ZIG_REQUIREMENT] if IS_WANTED and not COMPILER else [],
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if kernel_build.HAS_STABLE_ABI else {},
)
