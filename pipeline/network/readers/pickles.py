"""Reading a pickle as inert data. What it would import stays a `Name`, and what it would call an `Instance`."""

import io
import pickletools
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np

from pipeline.errors import InputError
from pipeline.numerics.arrays import Floats, as_floats

MAX_OPCODES = 1_000_000
EXPORT = """. If the model has a `forward` of its own, export it to ONNX where it was trained:
    model.eval()
    torch.onnx.export(model, (torch.zeros(1, number_of_inputs),), "model.onnx")"""

_KNOWN = re.compile(
    r"""(__builtin__|builtins)\.(set|frozenset|list|dict|int|long|float|complex|bytes|bytearray|slice|x?range)
    | collections\.(OrderedDict|defaultdict|deque|Counter) | _codecs\.encode | argparse\.Namespace
    | datetime\.(date|datetime|timedelta) | pathlib(\._local)?\.(Pure)?(Posix|Windows)Path
    | numpy\.(dtype|ndarray) | numpy\._?core\.(multiarray\.(_reconstruct|scalar)|numeric\._frombuffer)
    | numpy\.random\.(_pickle\.__\w+_ctor|_pcg64\.PCG64|bit_generator\.(SeedSequence|__pyx_unpickle_SeedSequence))
    | torch\.([A-Z]\w+Storage|storage\.UntypedStorage|Size|device|b?float\d\w*|u?int\d+|bool)
    | torch\.torch_version\.TorchVersion
    | torch\._utils\._rebuild_(tensor(_v[23])?|parameter(_with_state)?)
    | torch\.nn\.backends\.thnn\._get_thnn_function_backend
    | torch\.(nn\.modules|optim)\.\w+\.[A-Z]\w+
    | gym(nasium)?\.spaces\.\w+\.[A-Z]\w+
    | (stable_baselines3|sb3_contrib)\.[\w.]+\.[A-Z]\w+""",
    re.VERBOSE,
)
_LITERAL = re.compile(r"(SHORT_)?(BIN)?(INT|LONG|STRING|UNICODE|FLOAT|BYTES|BYTEARRAY)\d?")
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}


@dataclass(frozen=True)
class Name:
    """A class or function that a pickle refers to. It is never imported."""

    module: str
    name: str

    def __str__(self) -> str:
        return f"{self.module}.{self.name}"


@dataclass(eq=False, repr=False)
class Instance:
    """What calling `kind` with `arguments` would give, and the `state` that would then be set."""

    kind: Name
    arguments: tuple[Any, ...]
    state: Any = None
    items: list[Any] = field(default_factory=list)


class Dictionary(dict[Any, Any]):
    """An OrderedDict, whose attributes in a state dict list the modules."""

    def __init__(self, items: dict[Any, Any]) -> None:
        super().__init__(items)
        self.attributes: dict[Any, Any] = {}


def unpickle(source: bytes | IO[bytes], persistent: Callable[[Any], Any] | None = None) -> Any:
    """The next pickle, as plain containers and numbers with names and instances among them."""
    machine = _Machine(persistent)
    for count, (opcode, argument, _) in enumerate(
        pickletools.genops(io.BytesIO(source) if isinstance(source, bytes) else source)
    ):
        if count > MAX_OPCODES:
            raise InputError(f"its pickle has more than the limit of {MAX_OPCODES:,} instructions")
        machine.run(opcode.name, argument)
    (result,) = machine.stack
    return result


class _Machine:
    def __init__(self, persistent: Callable[[Any], Any] | None) -> None:
        self.stack: list[Any] = []
        self._below: list[list[Any]] = []
        self._memo: dict[int, Any] = {}
        self._persistent = persistent

    def run(self, opcode: str, argument: Any) -> None:
        match opcode:
            case "PROTO" | "FRAME" | "STOP":
                pass
            case "PUT" | "BINPUT" | "LONG_BINPUT" | "MEMOIZE":
                self._memo[len(self._memo) if argument is None else argument] = self.stack[-1]
            case "MARK":
                self._below.append(self.stack)
                self.stack = []
            case "POP" | "POP_MARK":
                self._take(1 if opcode == "POP" else None)
            case "APPEND" | "APPENDS" | "ADDITEMS":
                items, target = self._take(1 if opcode == "APPEND" else None), self.stack[-1]
                (target.items if isinstance(target, Instance) else target).extend(items)
            case "SETITEM" | "SETITEMS":
                items = self._take(2 if opcode == "SETITEM" else None)
                self.stack[-1].update(_dictionary(items))
            case "BUILD":
                state = self.stack.pop()
                setattr(self.stack[-1], "attributes" if isinstance(self.stack[-1], Dictionary) else "state", state)
            case _:
                value = self._value(opcode, argument)
                self.stack.append(value)

    def _value(self, opcode: str, argument: Any) -> Any:
        match opcode:
            case "GET" | "BINGET" | "LONG_BINGET":
                return self._memo[argument]
            case "EMPTY_LIST" | "EMPTY_SET":
                return []
            case "LIST" | "FROZENSET":
                return self._take(None)
            case "EMPTY_DICT" | "DICT":
                return _dictionary(self._take(None if opcode == "DICT" else 0))
            case "TUPLE" | "TUPLE1" | "TUPLE2" | "TUPLE3":
                return tuple(self._take(None if opcode == "TUPLE" else int(opcode[-1])))
            case "GLOBAL" | "STACK_GLOBAL":
                return _name(*(argument.split(" ", 1) if opcode == "GLOBAL" else self._take(2)))
            case "REDUCE" | "NEWOBJ":
                return _instance(*self._take(2))
            case "BINPERSID" if self._persistent:
                return self._persistent(self.stack.pop())
        if opcode in _CONSTANTS:
            return _CONSTANTS[opcode]
        if not _LITERAL.fullmatch(opcode):
            raise InputError(f"its pickle has the instruction {opcode}, which no saved model needs")
        return argument

    def _take(self, count: int | None) -> list[Any]:
        """So many from the top, or all since the last mark."""
        if count is None:
            items, self.stack = self.stack, self._below.pop()
            return items
        return [self.stack.pop() for _ in range(count)][::-1]


def _dictionary(items: list[Any]) -> dict[Any, Any]:
    """Only text is looked up, and hashing anything else could be made to take for ever."""
    pairs = zip(items[::2], items[1::2], strict=True)
    return {
        key if isinstance(key, str) else str(key) if isinstance(key, int) else object(): value for key, value in pairs
    }


def _name(module: str, name: str) -> Name:
    if not (isinstance(module, str) and isinstance(name, str)):
        raise InputError("its pickle is damaged: a name is no text")
    if len(module + name) > 200 or not _KNOWN.fullmatch(f"{module}.{name}"):
        shown = f"{module}.{name}"[:200]
        raise InputError(
            f"it names {shown!r}, which is not among the classes and functions that are understood{EXPORT}"
        )
    return Name(module, name)


def _instance(kind: Name, arguments: tuple[Any, ...]) -> Any:
    if not (isinstance(kind, Name) and isinstance(arguments, tuple)):
        raise InputError("its pickle is damaged: it calls what is no function")
    if kind.name in ("OrderedDict", "defaultdict", "Counter"):
        pairs = arguments[0] if kind.name == "OrderedDict" and arguments else ()  # as Python 2 wrote them
        return Dictionary(_dictionary([part for key, value in pairs for part in (key, value)]))
    return Instance(kind, arguments)


def is_array(value: Any) -> bool:
    """Whether it is a NumPy array from a pickle."""
    return isinstance(value, Instance) and value.kind.name in ("_frombuffer", "_reconstruct")


def array_of(value: Any, role: str, *, allow_infinite: bool = False) -> Floats:
    """A number, or a NumPy array or scalar from a pickle."""
    if isinstance(value, Instance) and value.kind.name in ("_frombuffer", "_reconstruct", "scalar"):
        if value.kind.name == "_frombuffer":
            data, kind, shape, order = value.arguments
        elif value.kind.name == "scalar":
            (kind, data), shape, order = value.arguments, (), "C"
        else:
            _, shape, kind, is_by_columns, data = value.state
            order = "F" if is_by_columns else "C"
        data = data.arguments[0].encode("latin-1") if isinstance(data, Instance) else data
        if not re.fullmatch("[<>|=][fiub][1248]", code := kind.state[1] + kind.arguments[0]):
            raise InputError(f"{role} must be real numbers")
        value = np.frombuffer(data, code).reshape(shape, order=order)
    elif not isinstance(value, int | float | np.ndarray):
        raise InputError(f"{role} must be a number or an array")
    return as_floats(value, role, allow_infinite=allow_infinite)
