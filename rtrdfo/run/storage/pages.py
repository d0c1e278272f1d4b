"""Finds rows in the bytes of an SQLite file, without the trees that lead to them, which damage may have cut.

The layout is that of "Database File Format" in SQLite's documentation.
"""

from collections.abc import Iterator
from contextlib import suppress
from mmap import mmap

LEAF = 0x0D  # the first byte of a page that holds a table's rows
USUAL_PAGE = 4096
INTEGER_SIZES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}  # by serial type


def loose_rows(file: mmap | bytes) -> Iterator[tuple[int, bytes, int]]:
    """Whatever reads as a row of (number, data, checksum). Some may be junk."""
    size = int.from_bytes(file[16:18])
    size = 65536 if size == 1 else size if size >= 512 and size.bit_count() == 1 else USUAL_PAGE
    for start in range(size, len(file), size):
        page = file[start : start + size]
        if page[0] == LEAF:
            for cell in range(min(int.from_bytes(page[3:5]), size // 2)):
                with suppress(LookupError, ValueError):
                    yield _read_cell(file, size, page, int.from_bytes(page[8 + 2 * cell : 10 + 2 * cell]))


def _read_cell(file: mmap | bytes, size: int, page: bytes, at: int) -> tuple[int, bytes, int]:
    length, at = _varint(page, at)
    number, at = _varint(page, at)
    if length > len(file):
        raise ValueError("no row is longer than its file")
    local, least = length, (size - 12) * 32 // 255 - 23
    if length > size - 35:
        local = least + (length - least) % (size - 4)
        local = local if local <= size - 35 else least
    parts, following = [page[at : at + local]], page[at + local : at + local + 4]
    for _ in range(-((local - length) // (size - 4))):
        start = (int.from_bytes(following) - 1) * size
        if not 0 < start < len(file):
            raise ValueError("the chain of overflow pages is cut")
        following = file[start : start + 4]
        parts.append(file[start + 4 : start + size])
    payload = b"".join(parts)[:length]

    body, at = _varint(payload, 0)
    blob, at = _varint(payload, at + 1)  # the key's own column is null
    kind, end = payload[at], body + (blob - 12) // 2
    check = kind - 8 if kind in (8, 9) else int.from_bytes(payload[end : end + INTEGER_SIZES[kind]], signed=True)
    return number - (number >> 63 << 64), payload[body:end], check


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """The value, and where the next field begins."""
    value = 0
    for i in range(at, at + 8):
        value = value << 7 | data[i] & 0x7F
        if data[i] < 0x80:
            return value, i + 1
    return value << 8 | data[at + 8], at + 9
