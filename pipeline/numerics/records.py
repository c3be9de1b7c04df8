"""Named tuples that compiled functions hand on by address.

Numba spreads a tuple of arrays over a hundred arguments at each call, which is slow to compile and slow to run.
"""

import functools
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils
from numba.core.typing import templates
from numba.extending import NativeValue, lower_getattr_generic, models, register_model, typeof_impl, unbox

Tuple = TypeVar("Tuple", bound=type)


class _Record(types.Type):
    def __init__(self, title: str, fields: tuple[str, ...], members: tuple[Any, ...]) -> None:
        self.title, self.fields, self.members = title, fields, members
        super().__init__(name=f"{title}({', '.join(map(str, members))})")

    @property
    def mangling_args(self) -> tuple[str, tuple[Any, ...]]:
        return self.title, self.members


def record(kind: Tuple) -> Tuple:
    """Compiled functions can read this tuple's fields by name, but not build, unpack or return one."""
    typed = functools.cache(functools.partial(_Record, kind.__name__, kind._fields))  # type: ignore[attr-defined]
    typeof_impl.register(kind)(lambda value, context: typed(tuple(typeof_impl(field, context) for field in value)))
    return kind


@register_model(_Record)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Record) -> None:
        fields = ir.LiteralStructType([manager.lookup(member).get_value_type() for member in kind.members])
        super().__init__(manager, kind, fields.as_pointer())


@templates.infer_getattr
class _Fields(templates.AttributeTemplate):
    key = _Record

    def generic_resolve(self, kind: _Record, name: str) -> Any:
        return dict(zip(kind.fields, kind.members, strict=True)).get(name)


@lower_getattr_generic(_Record)
def _read(context: Any, builder: Any, kind: _Record, address: Any, name: str) -> Any:
    place, module, zero = kind.fields.index(name), builder.module, ir.IntType(64)(0)
    value = builder.load(cgutils.gep_inbounds(builder, address, 0, place))
    # No store in a kernel changes a record. Told so, LLVM moves the load out of loops.
    field = module.add_metadata([ir.MetaDataString(module, "field"), module.add_metadata(["records"]), zero])
    value.set_metadata("tbaa", module.add_metadata([field, field, zero, ir.IntType(64)(1)]))
    return imputils.impl_ret_borrowed(context, builder, kind.members[place], value)


@unbox(_Record)
def _from_python(kind: _Record, source: Any, call: Any) -> NativeValue:
    """The fields go on the stack of the kernel's wrapper, which LLVM does not inline the kernel into."""
    address, failed = cgutils.alloca_once(call.builder, call.context.get_value_type(kind).pointee), cgutils.false_bit
    for place, member in enumerate(kind.members):
        field = call.unbox(member, call.pyapi.tuple_getitem(source, place))
        call.builder.store(field.value, cgutils.gep_inbounds(call.builder, address, 0, place))
        failed = call.builder.or_(failed, field.is_error)
    return NativeValue(address, is_error=failed)
