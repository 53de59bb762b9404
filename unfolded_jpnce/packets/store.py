"""The packets of files that are on their way, on disk, so that neither a file nor its gaps take memory."""

import sqlite3
from collections.abc import Iterable, Iterator

from unfolded_jpnce.packets.file_format import DESCRIPTOR, Descriptor, FilePacket

_TABLES = """
PRAGMA journal_mode = OFF;
CREATE TABLE symbols (tag, block, number, data, PRIMARY KEY (tag, block, number)) WITHOUT ROWID;
CREATE TABLE blocks (tag, block, descriptor, data, PRIMARY KEY (tag, block));
"""
_OF_BLOCK = "WHERE tag = ? AND block = ?"

# A file's tag, and a block's number in it.
Key = tuple[int, int]


class PacketStore:
    def __init__(self) -> None:
        # Without a name it is a temporary file, which goes with the connection.
        self._tables = sqlite3.connect("")
        self._tables.executescript(_TABLES)

    def close(self) -> None:
        self._tables.close()

    def add(self, packets: list[FilePacket]) -> None:
        """Of two with one place, the first stays."""
        symbols = ((p.tag, p.block, p.number, p.data) for p in packets if p.number != DESCRIPTOR)
        blocks = (
            (p.tag, p.block, p.data) for p in packets if p.number == DESCRIPTOR and Descriptor.parse(p.data)
        )
        self._change("INSERT OR IGNORE INTO symbols VALUES (?, ?, ?, ?)", symbols)
        self._change("INSERT OR IGNORE INTO blocks VALUES (?, ?, ?, NULL)", blocks)

    def descriptors(self, tag: int, first: int = 0) -> dict[int, Descriptor]:
        query = "SELECT block, descriptor FROM blocks WHERE tag = ? AND block >= ? ORDER BY block"
        rows = self._tables.execute(query, (tag, first))
        return {block: found for block, data in rows if (found := Descriptor.parse(data))}

    def count(self, key: Key) -> int:
        return self._tables.execute(f"SELECT count(*) FROM symbols {_OF_BLOCK}", key).fetchone()[0]

    def symbols(self, key: Key, size: int, first: int = 0) -> Iterator[tuple[int, bytes]]:
        """Those of that ``size``, with their numbers, in order."""
        query = f"SELECT number, data FROM symbols {_OF_BLOCK} AND number >= ? AND length(data) = ?"
        return self._tables.execute(f"{query} ORDER BY number", (*key, first, size))

    def data(self, key: Key) -> bytes | None:
        """Of a block that has been :meth:`settled`."""
        return self._tables.execute(f"SELECT data FROM blocks {_OF_BLOCK}", key).fetchone()[0]

    def settle(self, key: Key, data: bytes | None) -> None:
        """Keep a block's ``data`` in the place of its symbols; with ``None``, forget the block."""
        self._change(f"DELETE FROM symbols {_OF_BLOCK}", [key])
        if data is None:
            self._change(f"DELETE FROM blocks {_OF_BLOCK}", [key])
        else:
            self._change(f"UPDATE blocks SET data = ? {_OF_BLOCK}", [(data, *key)])

    def _change(self, statement: str, rows: Iterable[tuple[int | bytes, ...]]) -> None:
        try:
            with self._tables:
                self._tables.executemany(statement, rows)
        except sqlite3.OperationalError as error:
            raise OSError(f"cannot keep what has come in the temporary folder (TMPDIR): {error}") from error
