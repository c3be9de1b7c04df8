"""Opening users' files: the limits on their size, and text as people really save it."""

import codecs
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pipeline.errors import InputError, PolymarchError

MAX_FILE_BYTES = 2**29
MAX_UNPACKED_BYTES = 2**30
MAX_TEXT_BYTES = 2**28
MAX_NESTING = 64
MAX_MEMBERS = 100_000
DECIMAL_COMMA = "if that is a decimal comma, write a point instead"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")


@contextmanager
def naming_errors(path: Path, kind: str | None = None) -> Iterator[None]:
    """Put the file's name before any input error. With `kind`, whatever a parser raises means a damaged file."""
    try:
        yield
    except InputError as error:
        raise (error if str(error).startswith(str(path)) else InputError(f"{path}: {error}")) from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or f'this is not a readable {kind} file'}") from None
    except Exception as error:
        if kind is None or isinstance(error, PolymarchError):
            raise
        detail = (str(error).splitlines() or [""])[0][:200]
        raise InputError(f"{path}: this is not a readable {kind} file ({type(error).__name__}: {detail})") from None


def check_file(path: Path, limit: int = MAX_FILE_BYTES) -> None:
    with naming_errors(path, "plain"):
        if not path.exists():
            raise InputError("there is no such file")
        if not path.is_file():
            raise InputError("this is a folder, not a file" if path.is_dir() else "this is not a regular file")
        if not path.stat().st_size:
            raise InputError("the file is empty")
        if path.stat().st_size > limit:
            raise InputError(f"the file is larger than the limit of {limit >> 20} MiB")


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    """A file's contents, unpacked if its name ends in .gz."""
    check_file(path, limit)
    with naming_errors(path, "gzip"):
        data = path.read_bytes()
        if path.suffix.lower() != ".gz":
            return data
        unpacker = zlib.decompressobj(wbits=31)
        data = unpacker.decompress(data, limit + 1)
        check_unpacked(len(data), limit)
        if not unpacker.eof:
            raise InputError("the gzip file is cut short")
        return data


def check_unpacked(size: int, limit: int = MAX_UNPACKED_BYTES) -> None:
    if size > limit:
        raise InputError(f"the file unpacks to more than the limit of {limit >> 20} MiB")


def open_zip(data: bytes) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(data))
    if len(archive.infolist()) > MAX_MEMBERS:
        raise InputError(f"the archive has more than the limit of {MAX_MEMBERS:,} members")
    check_unpacked(sum(member.file_size for member in archive.infolist()))
    return archive


def read_text(path: Path, comment: str | None = None, limit: int = MAX_TEXT_BYTES) -> str:
    """UTF-8, UTF-16 or UTF-32 text, with its line ends made newlines. After `comment`, any code page will do."""
    data = read_bytes(path, limit)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    with naming_errors(path, f"{encoding.upper()} text"):
        text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    text = text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii() and _UNDECODED.search(text):
        for number, line in enumerate(text.split("\n"), 1):
            if _UNDECODED.search(line.split(comment)[0] if comment else line):
                raise InputError(f"{path}: line {number} is not UTF-8, and its code page is unknown: save it as UTF-8")
        text = _UNDECODED.sub("?", text)
    return text


def check_nesting(text: str, opening: str = "[{", closing: str = "]}") -> None:
    """Parsers recurse, so brackets nested beyond all real use are refused before they see them."""
    depth = 0
    for run in re.finditer(f"[{re.escape(opening + closing)}]", re.sub(r'"(?:\\.|[^"\\\n])*"', "", text)):
        depth = depth + 1 if run[0] in opening else max(depth - 1, 0)
        if depth > MAX_NESTING:
            raise InputError(f"brackets are nested deeper than the limit of {MAX_NESTING}")
