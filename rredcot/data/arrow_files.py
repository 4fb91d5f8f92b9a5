"""Reading Parquet and Arrow files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rredcot.data.table import Record, Table
from rredcot.data.text import is_compressed, open_bytes
from rredcot.errors import RredcotError


class ArrowRecords:
    """The rows of an Arrow table, turned into Python objects only when looked at."""

    def __init__(self, table: Any, *, short_floats: bool = True) -> None:
        import pyarrow

        self.as_stored = table
        # Widened through its shortest text, a float32 of 0.1 stays 0.1.
        for index, column in enumerate(table.schema if short_floats else ()):
            if (text := _retyped(column.type, pyarrow.string())) != column.type:
                wide = table[index].cast(text).cast(_retyped(column.type, pyarrow.float64()))
                table = table.set_column(index, column.name, wide)
        self._table = table

    def __len__(self) -> int:
        return len(self._table)

    def __getitem__(self, index: int) -> Record:
        return self._table.slice(index, 1).to_pylist()[0]

    def __iter__(self) -> Iterator[Record]:
        for batch in self._table.to_batches(max_chunksize=1000):
            yield from batch.to_pylist()


def read_arrow(path: Path, kind: str) -> Table:
    """`kind` is `Parquet` or `Arrow`, which may be a stream, as `datasets` saves, or Feather."""
    import pyarrow
    from pyarrow import ipc, parquet

    try:
        if is_compressed(path):
            with open_bytes(path) as file:
                source = pyarrow.BufferReader(file.read())
        else:
            source = pyarrow.memory_map(str(path))
        if kind == "Parquet":
            table = parquet.ParquetFile(source).read()
        else:
            opener = ipc.open_file if source.read(6) == b"ARROW1" else ipc.open_stream
            source.seek(0)
            table = opener(source).read_all()
    except (pyarrow.ArrowException, OSError, EOFError) as error:
        raise RredcotError(f"{path} is not a whole {kind} file ({error}). Save it again.") from None
    return Table(str(path), table.column_names, ArrowRecords(table), stamp=stamp_of(path))


def stamp_of(path: Path) -> str:
    stat = path.stat()
    return f"{path.resolve()}:{stat.st_size}:{stat.st_mtime_ns}:{stat.st_ctime_ns}"


def _retyped(kind: Any, new: Any) -> Any:
    """Return the Arrow type `kind` with `new` in place of each float32 inside it."""
    import pyarrow

    if pyarrow.types.is_struct(kind):
        return pyarrow.struct([inner.with_type(_retyped(inner.type, new)) for inner in kind])
    if pyarrow.types.is_list(kind) or pyarrow.types.is_large_list(kind):
        inner = _retyped(kind.value_type, new)
        return kind if inner == kind.value_type else pyarrow.large_list(inner)
    return new if kind == pyarrow.float32() else kind
