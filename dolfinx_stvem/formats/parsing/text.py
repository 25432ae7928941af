"""Text files as editors and other systems save them. Line numbers survive every step."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path

from dolfinx_stvem.formats.parsing.errors import damaged

#: The byte that stands for a line break that does not end a record.
SOFT_BREAK = b"\v"

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_GZIP = b"\x1f\x8b"
_COMMENT_SIGNS = (b"#", b"%", b"!", b"//")


@contextmanager
def opened(path: Path) -> Iterator[BufferedIOBase]:
    """Open a file for reading, and unpack it on the way if it is gzipped."""
    with path.open("rb") as file:
        if not file.peek(2).startswith(_GZIP):
            yield file
            return
        try:
            with gzip.GzipFile(fileobj=file) as unpacked:
                yield unpacked
        except (EOFError, OSError, zlib.error) as error:
            place = f"bytes 0 to {path.stat().st_size}"
            raise damaged(place, f"gzip reports {str(error)!r}") from None


def read_bytes(path: Path) -> bytes:
    """Read a file, and unpack it if it is gzipped."""
    with opened(path) as file:
        return file.read()


def read_text(path: Path) -> bytes:
    """Read the text of a file, and :func:`normalise` it."""
    return normalise(read_bytes(path))


def normalise(data: bytes) -> bytes:
    """Convert text to UTF-8 with line feeds and plain spaces, and drop any byte-order mark."""
    if encoding := _wide_encoding(data):
        data = data.decode(encoding, errors="replace").encode()
    if not data.isascii():
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            text = data.decode()
        except UnicodeDecodeError:
            try:
                text = data.decode("cp1252")  # Latin-1 as Windows extends it
            except UnicodeDecodeError:
                text = data.decode("latin-1")
        data = text.replace("\N{NO-BREAK SPACE}", " ").replace("\ufeff", "").encode()
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")  # the end-of-file mark of DOS


def without_comments(text: bytes, signs: tuple[bytes, ...] = _COMMENT_SIGNS) -> bytes:
    """Cut each line at the first comment sign."""
    for sign in signs:
        if sign in text:
            text = re.sub(re.escape(sign) + rb"[^\n]*", b"", text)
    return text


def line_at(text: bytes, offset: int) -> str:
    """Name the place of a byte of some text, as in ``"line 7"``."""
    offset = min(offset, len(text) - 1)
    breaks = text.count(b"\n", 0, offset) + text.count(SOFT_BREAK, 0, offset)
    return f"line {breaks + 1}"


def quoted(token: bytes) -> str:
    """Quote the start of a piece of a file, for a message."""
    return repr(token[:30].decode(errors="replace"))


def _wide_encoding(data: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32 by their marks, or by the zeros in ASCII letters."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even = data[0:8:2]
    odd = data[1:8:2]
    if len(odd) == 4 and all(even) and not any(odd):
        return "utf-16-le"
    if len(odd) == 4 and all(odd) and not any(even):
        return "utf-16-be"
    return None
