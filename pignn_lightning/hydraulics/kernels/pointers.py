"""Passing a named tuple to a kernel's helpers by its address.

Numba spreads a tuple of arrays into hundreds of arguments at every call, which makes a large kernel slow to compile.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model


class _Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(name=f"Reference({target})")

    @property
    def mangling_args(self) -> tuple[str, tuple[Any, ...]]:
        return "Reference", (self.target.instance_class.__name__,)


@register_model(_Reference)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


def _field(kind: _Reference, name: str) -> Any:
    field = kind.target[kind.target.fields.index(name)]
    return _Reference(field) if isinstance(field, types.BaseNamedTuple) else field


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        return _field(kind, name) if name in kind.target.fields else None


def tagged(instruction: Any, builder: Any, name: str) -> Any:
    """Tell LLVM that loads and stores with different names never touch the same memory."""
    add = builder.module.add_metadata
    zero = ir.IntType(64)(0)
    kind = add([ir.MetaDataString(builder.module, name), add([ir.MetaDataString(builder.module, "kernels")]), zero])
    instruction.set_metadata("tbaa", add([kind, kind, zero]))
    return instruction


@lower_getattr_generic(_Reference)
def _get(context: Any, builder: Any, kind: _Reference, value: Any, name: str) -> Any:
    address = cgutils.gep_inbounds(builder, value, 0, kind.target.fields.index(name))
    return address if isinstance(_field(kind, name), _Reference) else tagged(builder.load(address), builder, "field")


@intrinsic
def reference(_: Any, value: Any) -> Any:
    """Return a reference that stands for the tuple, with the same fields, until the calling kernel returns."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.alloca_once_value(builder, args[0])

    return _Reference(value)(value), generate
