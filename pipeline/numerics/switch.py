"""Calling one of several compiled functions by its number, inside a kernel."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
from numba.core import cgutils
from numba.extending import intrinsic


def switch(functions: Sequence[Callable[..., Any]]) -> Callable[..., Any]:
    """The function (number, a, b, c) ↦ functions[number](a, b, c). It compiles to a jump table, and so can inline."""

    @intrinsic
    def call(typing: Any, number: Any, first: Any, second: Any, third: Any) -> Any:
        kinds = [numba.typeof(function) for function in functions]
        signatures = [typing.resolve_function_type(kind, (first, second, third), {}) for kind in kinds]
        returned = signatures[0].return_type

        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            result = cgutils.alloca_once(builder, context.get_value_type(returned))
            table = builder.switch(values[0], end := builder.append_basic_block())
            for place, (kind, signature) in enumerate(zip(kinds, signatures, strict=True)):
                table.add_case(place, case := builder.append_basic_block())
                builder.position_at_end(case)
                value = context.get_function(kind, signature)(builder, values[1:])
                builder.store(context.cast(builder, value, signature.return_type, returned), result)
                builder.branch(end)
            builder.position_at_end(end)
            return builder.load(result)

        return returned(number, first, second, third), generate

    return call
