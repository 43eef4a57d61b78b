"""Opens model files: unpacks them, decodes them and tells their format by content."""

import codecs
import gzip
import itertools
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from io import BufferedIOBase
from pathlib import Path
from typing import Literal

from subreach.model import limits
from subreach.runtime.errors import InputError, UnsupportedError

Format = Literal["prism", "jani", "imca", "drn", "umb", "tra"]
_PACKINGS = ("", ".gz", ".xz")
_HEAD_BYTES = 1 << 16
_CHUNK_BYTES = 8 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def unpacked(path: Path) -> Iterator[BufferedIOBase]:
    try:
        with ExitStack() as stack:
            raw = stack.enter_context(path.open("rb"))
            if not raw.seekable():
                raise InputError("cannot read from a pipe; give a file", str(path))
            magic = raw.peek(6)
            if magic.startswith(b"\x1f\x8b"):
                yield stack.enter_context(gzip.open(raw))
            elif magic.startswith(b"\xfd7zXZ\0"):
                yield stack.enter_context(lzma.open(raw))
            else:
                yield raw
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise InputError(f"the compressed file is truncated or damaged ({error})", str(path)) from None
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror or error}", str(path)) from None


def explicit_size_limit(path: Path) -> int:
    return min(limits.EXPLICIT_BYTES, max(limits.TEXT_BYTES, limits.PACKING_RATIO * path.stat().st_size))


def too_large(path: Path, limit: int, is_explicit: bool) -> InputError:
    if is_explicit and limit < limits.EXPLICIT_BYTES:
        what = f"beyond {limits.TEXT_BYTES >> 20} MiB, the limit is {limits.PACKING_RATIO:,} times its packed size"
        return InputError(f"the file is packed too tightly: {what}; unpack it first", str(path))
    return InputError(f"the file is larger, unpacked, than the limit of {limit >> 20:,} MiB", str(path))


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) >= 4 and head[0] and head[2] and head[1] == head[3] == 0:
        return "utf-16-le"
    return "utf-16-be" if len(head) >= 4 and head[1] and head[3] and head[0] == head[2] == 0 else None


def _narrow_text(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _as_utf8(path: Path, is_explicit: bool) -> Iterator[bytes]:
    with unpacked(path) as stream:
        limit = explicit_size_limit(path) if is_explicit else limits.TEXT_BYTES
        data, size = stream.read(_HEAD_BYTES), 0
        encoding = _wide_encoding(data)
        decoder = codecs.getincrementaldecoder(encoding)("replace") if encoding else None
        data = data.removeprefix(codecs.BOM_UTF8)
        while data:
            size += len(data)
            if size > limit:
                raise too_large(path, limit, is_explicit)
            yield decoder.decode(data).encode() if decoder else data
            data = stream.read(_CHUNK_BYTES)


def _unix_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def read_text(path: Path) -> str:
    return _unix_newlines(_narrow_text(b"".join(_as_utf8(path, is_explicit=False))))


def text_chunks(path: Path) -> Iterator[str]:
    """The text of a large file in pieces of whole lines."""
    rest = b""
    for data in _as_utf8(path, is_explicit=True):
        data = rest + data
        cut = data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1
        rest = data[cut:]
        if len(rest) > limits.LINE_BYTES:
            raise InputError(f"a line is longer than the limit of {limits.LINE_BYTES >> 20} MiB", str(path))
        if cut:
            yield _unix_newlines(_narrow_text(data[:cut]))
    if rest:
        yield _unix_newlines(_narrow_text(rest) + "\n")


def companion_files(path: Path) -> dict[str, Path]:
    """The .lab and .sta files that belong to a .tra file, by suffix."""
    stem = re.fullmatch(r"(.*)\.tra(\.gz|\.xz)?", path.name)
    found: dict[str, Path] = {}
    for suffix, packing in itertools.product((".lab", ".sta"), _PACKINGS) if stem else ():
        if stem and (candidate := path.with_name(stem[1] + suffix + packing)).is_file():
            found.setdefault(suffix, candidate)
    return found


def detect_format(path: Path) -> Format:
    with unpacked(path) as stream:
        head = stream.read(_HEAD_BYTES)
    if head[257:262] == b"ustar":
        return "umb"
    text = head.removeprefix(codecs.BOM_UTF8).decode(_wide_encoding(head) or "latin-1", "replace")
    if "\0" in text:
        raise InputError("the file is binary, and not a UMB archive", str(path))
    if not text.strip() and len(head) < _HEAD_BYTES:
        raise InputError("the file is empty", str(path))
    text = re.sub(r"//[^\r\n]*", "", text).lstrip()
    if re.match(r'#\s*(Labels|States|Reward structure|\w+ rewards)\b|\d+="|\([\w,]+\)\s+0:', text):
        raise InputError("this file only accompanies an explicit model; give the .tra file beside it", str(path))
    if re.match(r"(ctmc|dtmc|mdp|ma)\s+\d|#DECLARATION", text, re.IGNORECASE):
        raise UnsupportedError("Storm's explicit .tra and .lab files are unsupported; export DRN or UMB", str(path))
    if re.match(r"# +Transitions|(#[^\r\n]*+\s++)*+\d+[ \t]+\d+(\s|$)", text) and not re.match(r"#[A-Za-z]+\s", text):
        return "tra"
    formats: dict[str, Format] = {"{": "jani", "#": "imca", "@": "drn"}
    return formats.get(text[:1], "prism")
