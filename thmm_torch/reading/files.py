"""From the bytes of a text file or a workbook to rows of cells. The content decides the format, not the name."""

import bz2
import codecs
import gzip
import hashlib
import io
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

from thmm_torch.errors import InputError
from thmm_torch.extras import require
from thmm_torch.options import check_path, did_you_mean
from thmm_torch.reading import replacing
from thmm_torch.reading.delimited import SAMPLE_ROWS, DelimitedRows
from thmm_torch.reading.gpx import gpx_rows
from thmm_torch.reading.options import ReadOptions
from thmm_torch.reading.points import usual_column

_BLOCK_BYTES = 1 << 22
_UNDECODED = "\N{REPLACEMENT CHARACTER}"
_COMPRESSIONS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9]1AY&": bz2.open,
    b"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": lambda stream: _open_zstandard(stream),
}
_R_DATA = re.compile(rb"RD[XAB][23]\r?\n[XAB]\r?\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n")
_GPX = re.compile(r"\s*(?=<).*?<(\w+:)?gpx[\s>]", re.DOTALL)
_GIS = re.compile(rb"SQLite format 3\0|\0\0\x27\x0a\0{20}|fgb.fgb", re.DOTALL)  # GeoPackage, shapefile, FlatGeobuf
_GIS_ENDINGS = (".shp", ".gpkg", ".fgb", ".kml")
_TABLE_ENDINGS = (".csv", ".tsv")
_KML = re.compile(r"\s*(?=<).*?<(\w+:)?kml[\s>]", re.DOTALL)
_JSON = re.compile(r'\s*\{\s*"')
_SNIFFED_BYTES = 4096  # enough for the comments that may come before the root of an XML file
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def existing_file(source: Any) -> Path:
    path = check_path("A file's name", source)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file in it.")
    with suppress(OSError):
        replacing.finish(path)  # a table and its sources, whose saving was stopped
    if not path.exists():
        beside = [entry.name for entry in islice(path.parent.glob("*"), 1000)]
        raise InputError(f"There is no file {path}.{did_you_mean(path.name, beside)}")
    return path


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def reporting_damage(path: Path, options: ReadOptions) -> Iterator[None]:
    """Turn the errors of a damaged or unreadable file into an InputError."""
    try:
        yield
    except UnicodeError as error:
        raise InputError(f"{path.name} cannot be decoded ({error}). Set {options.prefix}.encoding.") from error
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{path.name} cannot be read ({error}). Check that it is complete and readable.") from error


def file_format(path: Path, options: ReadOptions, layers_first: bool = False) -> str:
    """Name a file's format, from its content.

    A zip archive may hold both a CSV file and a GIS layer, and `layers_first` says which is wanted.
    """
    with path.open("rb") as stream:
        start = stream.read(_SNIFFED_BYTES)
    if _GIS.match(start):
        return "gis"
    if start.startswith(b"PAR1"):
        return "geoparquet" if _is_geoparquet(path) else "parquet"
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path.name} is an old or password-protected Excel file. Save it as plain .xlsx or as CSV.")
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if "xl/workbook.xml" in members:
            return "excel"
        has_table = any(member.lower().endswith(_TABLE_ENDINGS) for member in members)
        if zipped_layers(path) and options.sheet not in members and (layers_first or options.layer or not has_table):
            return "gis"
    with open_bytes(path, options) as stream:
        start = stream.read(_SNIFFED_BYTES)
    if _R_DATA.match(start):
        return "r"
    encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), "utf-8-sig")
    text = start.decode(encoding, "replace")
    for kind, pattern in (("gpx", _GPX), ("gis", _KML), ("geojson", _JSON)):
        if pattern.match(text):
            return kind
    if path.suffix.lower() in _GIS_ENDINGS:
        raise InputError(f"{path.name} cannot be read as a GIS file. Export it again, with its side files.")
    return "geojson" if path.suffix.lower() in (".geojson", ".json") else "text"


def zipped_layers(path: Path) -> list[str]:
    """List the GIS files in a zip archive, in any folder, without the hidden copies that macOS adds."""
    with zipfile.ZipFile(path) as archive:
        visible = [name for name in archive.namelist() if not Path(name).name.startswith(".")]
    return [name for name in visible if name.lower().endswith(_GIS_ENDINGS)]


def _is_geoparquet(path: Path) -> bool:
    """Whether a Parquet file must be read as a GIS layer.

    One that also has columns of coordinates counts as plain Parquet, which can be read in parts.
    """
    try:
        schema = require("pyarrow.parquet", "formats").read_schema(path)
    except require("pyarrow", "formats").ArrowException:  # the reader of Parquet reports the damage
        return False
    return b"geo" in (schema.metadata or {}) and not all(usual_column(schema.names, role) for role in ("lon", "lat"))


def _open_zstandard(stream: Any) -> Any:
    return io.BufferedReader(require("pyarrow", "formats").CompressedInputStream(stream, "zstd"))


def _excel_rows(path: Path, options: ReadOptions, notes: list[str]) -> Generator[list[str], None, None]:
    openpyxl = require("openpyxl", "formats")
    with path.open("rb") as stream:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, which hold no data
            try:
                book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            except (KeyError, ValueError, SyntaxError) as error:
                raise InputError(f"{path.name} is a damaged workbook ({error}). Save it again.") from error
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some writers record a wrong size
        names = [sheet.title for sheet in book.worksheets]
        if options.sheet is None:
            # A sheet of notes has one column; a table has several, unless it is all that there is.
            widths = {sheet.title: _width(sheet) for sheet in book.worksheets}
            filled = [name for name in names if widths[name]]
            names = [name for name in names if widths[name] > 1] or filled
            if len(names) == 1 < len(filled):
                notes.append(f"{path.name}: the sheet {names[0]!r} was read. Set {options.prefix}.sheet for another.")
        for row in book[choose(names, "sheets", path, options)].values:
            yield ["" if cell is None else str(cell) for cell in row]


@contextmanager
def open_rows(
    path: Path, kind: str, options: ReadOptions, notes: list[str], max_bytes: int | None
) -> Iterator[Iterator[list[str]]]:
    """Open a text file, a workbook or a GPX file as an iterator over rows of cells."""
    if kind == "gpx":
        with open_bytes(path, options) as raw:
            yield gpx_rows(raw, path.name, notes)
        return
    if kind == "excel":
        with closing(_excel_rows(path, options, notes)) as rows:
            yield rows
        return
    encoding = _encoding(path, options, notes, max_bytes)
    with open_bytes(path, options) as raw, io.TextIOWrapper(raw, encoding=encoding, newline="") as stream:
        yield DelimitedRows(stream, path.name, options.delimiter)


def _width(sheet: Any) -> int:
    return max((len(row) - row.count(None) for row in islice(sheet.values, SAMPLE_ROWS)), default=0)


def choose(names: list[str], kind: str, path: Path, options: ReadOptions) -> str:
    """Pick the sheet, file or table that `options.sheet` names, or else the only one."""
    if not names:
        raise InputError(f"{path.name} is empty. Export it again.")
    if options.sheet is None and len(names) == 1:
        return names[0]
    if str(options.sheet) in names:
        return str(options.sheet)
    if isinstance(options.sheet, int) and 1 <= options.sheet <= len(names):
        return names[options.sheet - 1]
    raise InputError(f"{path.name} holds the {kind} {', '.join(names)}. Set {options.prefix}.sheet to one of them.")


@contextmanager
def open_bytes(path: Path, options: ReadOptions) -> Iterator[Any]:
    """Open a file's content, unpacking it if it is compressed or in a zip archive."""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("rb"))
        start = stream.peek(8)
        if start.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(stream))
            names = [n for n in archive.namelist() if not n.endswith("/") and not Path(n).name.startswith(".")]
            tables = [name for name in names if name.lower().endswith(_TABLE_ENDINGS)]
            member = choose(tables if tables and options.sheet is None else names, "files", path, options)
            try:
                stream = stack.enter_context(archive.open(member))
            except RuntimeError as error:  # a password, or a compression that Python lacks
                raise InputError(f"{path.name} cannot be opened ({error}). Unpack it first.") from error
        for magic, opener in _COMPRESSIONS.items():
            if re.match(magic, start):
                stream = stack.enter_context(opener(stream))
        yield stream


def _encoding(path: Path, options: ReadOptions, notes: list[str], max_bytes: int | None) -> str:
    """Work out a text file's encoding. All of it is scanned, since the one accented name may be in its last row."""
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    has_utf8 = False
    stray = None
    size = 0
    with open_bytes(path, options) as stream:
        block = stream.read(_BLOCK_BYTES)
        start = block[:400]
        while block:
            size += len(block)
            if max_bytes and max(size, path.stat().st_size) > max_bytes:
                raise InputError(
                    f"{path.name} holds more than {max_bytes / 1e9:g} GB of text, the limit for a table that is "
                    "read whole. Remove columns or rows that the analysis does not use."
                )
            text = decoder.decode(block)
            if not text.isascii():
                has_utf8 = has_utf8 or not text.replace(_UNDECODED, "").isascii()
                # The replacement character may also stand in the file itself, as valid UTF-8.
                if stray is None and text.count(_UNDECODED) > block.count(_UNDECODED.encode()):
                    at = text.index(_UNDECODED)
                    stray = text[max(at - 15, 0) : at + 15]
            block = stream.read(_BLOCK_BYTES)
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if stated := marked or options.encoding:
        return stated
    if start.count(0) > len(start) / 3:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if stray is None:
        return "utf-8"
    if has_utf8:
        raise InputError(
            f"{path.name} is neither UTF-8 nor Windows-1252 near {stray!r}. Retype that text, or set "
            f"{options.prefix}.encoding to the file's code page, such as cp1250 or gbk; latin-1 reads any byte."
        )
    notes.append(
        f"{path.name} is not UTF-8 and was read as Windows-1252. If names look wrong, set {options.prefix}.encoding."
    )
    return "cp1252"
