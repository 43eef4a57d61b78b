"""Opens model files: unpacks them, decodes them and tells their format by content."""

import codecs
import gzip
import itertools
import lzma
import re
import tarfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from io import BufferedIOBase
from pathlib import Path
from typing import IO, Literal, NamedTuple, cast

from subreach.model import limits
from subreach.runtime.errors import InputError, UnsupportedError

Format = Literal["prism", "jani", "imca", "drn", "umb", "tra"]
_PACKINGS = ("", ".gz", ".xz")
REWARD_SUFFIXES = (".srew", ".trew")
_HEAD_BYTES = 1 << 16
_CHUNK_BYTES = 8 << 20
_GZIP_MARK = b"\x1f\x8b"
_XZ_MARK = b"\xfd7zXZ\0"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def unpacked(path: Path) -> Iterator[BufferedIOBase]:
    """Opens a file, and unpacks it on the way if its content is gzip or xz."""
    try:
        with ExitStack() as stack:
            raw = stack.enter_context(path.open("rb"))
            if not raw.seekable():
                raise InputError("cannot read from a pipe; give a file", str(path))
            magic = raw.peek(6)
            if magic.startswith(_GZIP_MARK):
                yield stack.enter_context(gzip.open(raw))
            elif magic.startswith(_XZ_MARK):
                yield stack.enter_context(lzma.open(raw))
            else:
                yield raw
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise InputError(f"the compressed file is truncated or damaged ({error})", str(path)) from None
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror or error}", str(path)) from None


def is_packed(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_XZ_MARK)).startswith((_GZIP_MARK, _XZ_MARK))


def _is_archive(head: bytes) -> bool:
    return head[257:262] == b"ustar"


@contextmanager
def _text_stream(path: Path) -> Iterator[IO[bytes]]:
    """The unpacked file; or, of an archive, its first file. Storm packs a DRN file as an archive with one member."""
    with unpacked(path) as stream:
        is_archive = _is_archive(stream.read(tarfile.BLOCKSIZE))
        stream.seek(0)
        if not is_archive:
            yield cast(IO[bytes], stream)
            return
        try:
            with tarfile.open(fileobj=stream, mode="r|", bufsize=1 << 20) as archive:
                member = next((entry for entry in archive if entry.isreg()), None)
                content = archive.extractfile(member) if member else None
                if content is None:
                    raise InputError("the archive holds no file", str(path))
                yield content
                if not content.read(1):
                    stream.read(1 << 20)  # reaches the compression's own checksum
        except tarfile.TarError as error:
            raise InputError(f"the archive is truncated or damaged ({error})", str(path)) from None


def explicit_size_limit(path: Path) -> int:
    """The most bytes that this explicit file may have when it is unpacked."""
    return min(limits.EXPLICIT_BYTES, max(limits.TEXT_BYTES, limits.PACKING_RATIO * path.stat().st_size))


def too_large(path: Path, limit: int, *, is_explicit: bool) -> InputError:
    """The error for a file that exceeds its limit."""
    if is_explicit and limit < limits.EXPLICIT_BYTES:
        what = f"beyond {limits.TEXT_BYTES >> 20} MiB, the limit is {limits.PACKING_RATIO:,} times its packed size"
        return InputError(f"the file is packed too tightly: {what}; unpack it first", str(path))
    return InputError(f"the file is larger, unpacked, than the limit of {limit >> 20:,} MiB", str(path))


def _wide_encoding(head: bytes) -> str | None:
    """The encoding of a text in UTF-16 or UTF-32, from its byte order mark or its zero bytes. Else None."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if re.match(rb"([^\0]\0){2}", head):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\0[^\0]){2}", head) else None


def _narrow_text(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _as_utf8(path: Path, *, is_explicit: bool) -> Iterator[bytes]:
    """A text file in chunks, with a wide encoding turned into UTF-8. It must stay within its limit on size."""
    with _text_stream(path) as stream:
        limit = explicit_size_limit(path) if is_explicit else limits.TEXT_BYTES
        size = 0
        data = stream.read(_HEAD_BYTES)
        encoding = _wide_encoding(data)
        decoder = codecs.getincrementaldecoder(encoding)("replace") if encoding else None
        data = data.removeprefix(codecs.BOM_UTF8)
        while data:
            size += len(data)
            if size > limit:
                raise too_large(path, limit, is_explicit=is_explicit)
            yield decoder.decode(data).encode() if decoder else data
            data = stream.read(_CHUNK_BYTES)


def _unix_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def read_text(path: Path) -> str:
    """The whole text of a file, however it is packed and encoded."""
    return _unix_newlines(_narrow_text(b"".join(_as_utf8(path, is_explicit=False))))


def text_chunks(path: Path) -> Iterator[str]:
    """The text of a large file in pieces of whole lines."""
    rest = b""
    for data in _as_utf8(path, is_explicit=True):
        data = rest + data
        # A carriage return at the very end may be the first half of a line end.
        cut = data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1
        rest = data[cut:]
        if len(rest) > limits.LINE_BYTES:
            raise InputError(f"a line is longer than the limit of {limits.LINE_BYTES >> 20} MiB", str(path))
        if cut:
            yield _unix_newlines(_narrow_text(data[:cut]))
    if rest:
        yield _unix_newlines(_narrow_text(rest) + "\n")


class Companion(NamedTuple):
    """A file that belongs to a .tra file."""

    path: Path
    suffix: str
    number: int  # of the reward structure, if PRISM wrote several; else 0


def _packed_or_not(folder: Path, name: str) -> Path | None:
    candidates = (folder / (name + packing) for packing in _PACKINGS)
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def companion_files(path: Path) -> list[Companion]:
    """The labels, states and rewards beside a .tra file. Several rewards are in NAME1.srew, NAME2.srew and so on."""
    match = re.fullmatch(r"(.*)\.tra(\.gz|\.xz)?", path.name)
    if match is None:
        return []
    stem = match[1]

    def existing(suffixes: tuple[str, ...], number: int = 0) -> list[Companion]:
        files = {suffix: _packed_or_not(path.parent, f"{stem}{number or ''}{suffix}") for suffix in suffixes}
        return [Companion(file, suffix, number) for suffix, file in files.items() if file]

    rewards = existing(REWARD_SUFFIXES)
    if rewards:
        return existing((".lab", ".sta")) + rewards
    for number in itertools.count(1):
        numbered = existing(REWARD_SUFFIXES, number)
        belongs_to_another_model = _packed_or_not(path.parent, f"{stem}{number}.tra") is not None
        if not numbered or belongs_to_another_model:
            break
        rewards += numbered
    return existing((".lab", ".sta")) + rewards


def _archive_format(path: Path) -> Format:
    with _text_stream(path) as stream:
        head = stream.read(_HEAD_BYTES)
    return "drn" if re.match(rb"(\s|//[^\r\n]*+)*+@type", head) else "umb"


def detect_format(path: Path) -> Format:
    """Tells a file's format from how it begins."""
    with unpacked(path) as stream:
        head = stream.read(_HEAD_BYTES)
    if _is_archive(head):
        return _archive_format(path)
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
    has_heading_or_sizes = re.match(r"# +Transitions|(#[^\r\n]*+\s++)*+\d+[ \t]+\d+(\s|$)", text)
    has_imca_section = re.match(r"#[A-Za-z]+\s", text)
    if has_heading_or_sizes and not has_imca_section:
        return "tra"
    formats: dict[str, Format] = {"{": "jani", "#": "imca", "@": "drn"}
    return formats.get(text[:1], "prism")
