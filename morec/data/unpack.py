"""A file's contents, out of any compression or archive, and what kind of data they hold."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from tokenize import TokenError
from typing import IO, Any, Literal

import h5py

from morec.errors import MorecError, require

MOST_BYTES = 2 * 2**30
MOST_ROWS = 50_000_000
MOST_LAYERS = 3  # as in a .tar.gz of .gz files
CHUNK = 2**24
ARRAY_SUFFIXES = (".npz", ".hdf5", ".h5")
_DAMAGE = (
    OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError,
    zipfile.BadZipFile, zlib.error, lzma.LZMAError, tarfile.TarError, TokenError,
)  # fmt: skip

Kind = Literal["hdf5", "npz", "parquet", "workbook", "text"]


@dataclass(frozen=True)
class Content:
    """A file on disk, or one that was unpacked into memory."""

    name: str
    kind: Kind
    source: Path | bytes

    def open(self) -> IO[bytes]:
        return self.source.open("rb") if isinstance(self.source, Path) else io.BytesIO(self.source)

    def size(self) -> int:
        return self.source.stat().st_size if isinstance(self.source, Path) else len(self.source)

    @property
    def is_table(self) -> bool:
        """Text under an array's ending is an error page or the like, and no table."""
        named = self.kind == "text" and self.name.lower().endswith(ARRAY_SUFFIXES)
        return self.kind not in ("hdf5", "npz") and not named


@contextmanager
def reading(name: object, key: str | None = None) -> Iterator[None]:
    """Turn whatever a damaged file raises into one message."""
    what = f"'{key}'" if key else "the file"
    try:
        yield
    except MorecError:
        raise
    except MemoryError as error:
        raise MorecError(
            f"{name}: {what} is too large for the memory. Use a part of it."
        ) from error
    except PermissionError as error:
        raise MorecError(f"{name}: there is no permission to read {what}.") from error
    except _DAMAGE as error:
        if "pickle" in str(error):
            raise MorecError(
                f"{name}: {what} holds Python objects, which are unsafe to load. Save plain "
                "numeric arrays."
            ) from error
        raise MorecError(
            f"{name}: cannot read {what} ({error}). It may be truncated or damaged: copy or "
            "download it again."
        ) from error


def limit(name: object, count: int, most: int, what: str) -> None:
    if count > most:
        raise MorecError(f"{name} has {count:,} {what}; the limit is {most:,}. Use a part of it.")


def is_clutter(name: str) -> bool:
    """Hidden files, Excel's lock files and notes lie beside logs."""
    path = PurePosixPath(name)
    return path.name.lower().startswith((".", "~$", "readme", "licen")) or "__MACOSX" in path.parts


def contents(path: Path) -> list[Content]:
    """What the file holds, going by its first bytes and never by its ending."""
    with reading(path):
        return _opened(Content(str(path), "text", path), _Allowance(path), MOST_LAYERS)


class _Allowance:
    """Counts what one file unpacks to, so that a small archive cannot fill the memory."""

    def __init__(self, path: Path) -> None:
        self.path, self.used = path, 0

    def expect(self, size: int) -> None:
        limit(self.path, self.used + size, MOST_BYTES, "bytes or more unpacked")

    def read(self, stream: Any, share_read: Callable[[], float]) -> bytes:
        whole, lines = io.BytesIO(), 0
        while chunk := stream.read(CHUNK):
            self.expect(whole.tell() + len(chunk))
            if whole.tell() > 2 * CHUNK:  # the rest may be packed less tightly, but hardly by half
                self.expect(int(whole.tell() / share_read() / 2))
            limit(self.path, lines := lines + chunk.count(b"\n"), MOST_ROWS, "rows or more")
            whole.write(chunk)
        self.used += whole.tell()
        return whole.getvalue()


def _zstd(stream: IO[bytes]) -> Any:
    require("pyarrow", extra="tables")
    import pyarrow

    return pyarrow.CompressedInputStream(pyarrow.PythonFile(stream, "r"), "zstd")


_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": _zstd,
}  # fmt: skip
_COMPRESSIONS |= {b"BZh%d" % level: bz2.open for level in range(1, 10)}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as .xlsx or CSV",
    b"7z\xbc\xaf": "a 7z archive. Unpack it first",
    b"Rar!": "a RAR archive. Unpack it first",
    b"\x93NUMPY": "a single array. Save the named arrays of docs/data.md in one .npz file",
    **{b"\x80%c" % n: "a pickle, which is unsafe to load. Save plain arrays" for n in (2, 3, 4, 5)},
}


def _opened(file: Content, allowance: _Allowance, layers: int) -> list[Content]:
    def inner(name: str, stream: Any, share_read: Any = lambda: 1.0) -> list[Content]:
        if layers == 0:
            raise MorecError(f"{file.name} holds archives within archives. Unpack it first.")
        return _opened(
            Content(name, "text", allowance.read(stream, share_read)), allowance, layers - 1
        )

    def as_kind(kind: Kind) -> list[Content]:
        return [Content(file.name, kind, file.source)]

    with file.open() as stream:
        head = stream.read(512)
        if head.startswith(b"\x1f\x8b") and len(head) > 4:  # its last bytes state its size
            stream.seek(-4, io.SEEK_END)
            if (stated := int.from_bytes(stream.read(), "little")) < 1100 * file.size():
                allowance.expect(stated)
        stream.seek(0)
        for magic, what in _UNREADABLE.items():
            if head.startswith(magic):
                raise MorecError(f"{file.name} is {what}.")
        for magic, decompress in _COMPRESSIONS.items():
            if head.startswith(magic):
                return inner(file.name, decompress(stream), lambda: stream.tell() / file.size())
        if head.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(stream)
            names = sorted(n for n in archive.namelist() if not n.endswith("/"))
            if any(name.endswith(".npy") for name in names):
                return as_kind("npz")
            allowance.expect(sum(part.file_size for part in archive.infolist()))
            if "[Content_Types].xml" in names:
                return as_kind("workbook")
            members: Any = ((name, archive.open(name)) for name in names)
        elif head[257:262] == b"ustar":
            tar = tarfile.TarFile(fileobj=stream)
            allowance.used = 0  # its members are the bytes that were just counted
            files = sorted((m for m in tar if m.isfile()), key=lambda member: member.name)
            members = ((member.name, tar.extractfile(member)) for member in files)
        elif head.startswith(b"\x89HDF") or (
            isinstance(file.source, Path) and h5py.is_hdf5(file.source)
        ):
            return as_kind("hdf5")
        else:
            return as_kind("parquet" if head.startswith(b"PAR1") else "text")
        found = [c for n, x in members if not is_clutter(n) for c in inner(f"{file.name}: {n}", x)]
    if not found:
        raise MorecError(f"{file.name} is an archive with no data in it. Check the path.")
    return found
