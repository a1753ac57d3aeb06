"""Compiling a kernel for fewer lanes, from the same source.

Numba translates every kernel to LLVM code on vectors of `WIDTH` lanes. That code names the width only in the types of
its vectors and masks, so a narrow kernel is the same code with those types rewritten. Such a kernel must take its
number of lanes from the shape of its arrays, and not from `WIDTH`.
"""

import re
from typing import Any

from llvmlite import binding as llvm

WIDTH = 16
FULL_WIDTH = "full_width_"  # A function with this in its name is left as it is.

_FUNCTION = re.compile(r"^define .*?^}", re.MULTILINE | re.DOTALL)
_VECTOR = re.compile(rf"<{WIDTH} x ")
_INTRINSIC_SUFFIX = re.compile(rf"(@llvm\.[a-z.]+\.[vi]){WIDTH}")
_MASK_BITS = re.compile(rf"(?<=[ (])i{WIDTH}\b")  # Kernels have no other integers of this size.


def narrowed(module: Any, machine: Any, width: int) -> Any:
    """Return a copy of an LLVM module, not yet optimised, whose vectors have `width` lanes."""
    inliner = llvm.create_new_module_pass_manager()
    inliner.add_always_inliner_pass()  # An inlined helper takes the width of each function that calls it.
    inliner.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))

    def rewritten(function: re.Match[str]) -> str:
        code = function[0]
        if FULL_WIDTH in code.partition("\n")[0]:
            return code
        code = _VECTOR.sub(f"<{width} x ", code)
        code = _INTRINSIC_SUFFIX.sub(rf"\g<1>{width}", code)
        return _MASK_BITS.sub(f"i{width}", code)

    copy = llvm.parse_assembly(_FUNCTION.sub(rewritten, str(module)))
    copy.name = module.name
    return copy
