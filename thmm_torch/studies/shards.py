"""Numbered items, data sets or replicates, shared out among shards and saved in pieces."""

import gzip
import hashlib
import json
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any

from thmm_torch.analysis.fingerprint import fingerprint
from thmm_torch.analysis.migrations import work as migrations
from thmm_torch.analysis.setup import Setup
from thmm_torch.errors import InputError
from thmm_torch.options import check_integer
from thmm_torch.reading.writing import atomic_write

FORMAT = 2
MANIFEST = "manifest.json"
PIECES = "pieces"
_PIECE_NAME = re.compile(r"([a-z_]+)\.(\d+)-(\d+)\.json\.gz")
Record = dict[str, Any]


def fit_identity(setup: Setup, log_likelihood: float) -> Record:
    return {"digest": fingerprint(setup), "log_likelihood": log_likelihood}


@dataclass(frozen=True)
class Shard:
    """One of `count` runs of neighbouring items, from 0."""

    index: int = 0
    count: int = 1

    def __post_init__(self) -> None:
        check_integer("shards", self.count, 1, 100_000)
        check_integer(f"With shards={self.count}, shard", self.index, 0, self.count - 1)

    def share(self, items: int) -> range:
        return range(items * self.index // self.count, items * (self.index + 1) // self.count)


@dataclass(frozen=True)
class Store:
    """A folder of finished work. A piece holds one step's records for a run of items, and is named for both.

    Since pieces know nothing of shards, the split may change between runs.

    Attributes:
        kind: "study" or "bootstrap".
        settings: All that decides the numbers. It cannot change.
        request: What was last asked for, which can: `items`, `shards`, the `steps` that each item needs, and
            whatever else the tables are made from.
    """

    folder: Path
    kind: str
    settings: Record
    request: Record

    @classmethod
    def claim(cls, folder: Path, kind: str, settings: Record, request: Record, outputs: Iterable[str]) -> "Store":
        """Begin in a folder, or go on in one that has the same settings. `outputs` are files that will be written."""
        store = cls(folder, kind, *json.loads(json.dumps([settings, request])))
        if folder.is_file():
            raise InputError(f"{folder} is a file. A {kind} is saved to a folder: choose another out.")
        # In this order, since another shard may be starting too, and it writes its manifest before anything else.
        taken = [name for name in outputs if (folder / name).exists()]
        if (folder / MANIFEST).exists():
            store = store._continuing(cls.open(folder))
        elif taken:
            raise InputError(f"{folder} holds a {taken[0]} that this {kind} would replace. Choose another out.")
        document = {"format": FORMAT, "kind": kind, "settings": store.settings, "request": store.request}
        with atomic_write(folder / MANIFEST) as temporary:
            temporary.write_text(json.dumps(document, indent=1), encoding="utf-8")
        return store

    @classmethod
    def open(cls, folder: Path) -> "Store":
        path = folder / MANIFEST
        try:
            document = json.loads(path.read_text(encoding="utf-8"))
            is_newer = document["format"] > FORMAT
            store = cls(folder, document["kind"], dict(document["settings"]), dict(document["request"]))
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{path} is damaged, or belongs to something else. If it is a study's or a bootstrap's, delete it and "
                "run that command again, which keeps the finished pieces."
            ) from None
        if is_newer:
            raise InputError(f"{folder} was written by a newer release. Upgrade thmm_torch.")
        return store

    @property
    def items(self) -> range:
        return range(self.request["items"])

    def finished(self) -> dict[str, set[int]]:
        """Find the items that have a record, by step."""
        done: dict[str, set[int]] = {}
        for step, items, _ in self._pieces():
            done.setdefault(step, set()).update(items)
        return done

    def to_do(self, shard: Shard) -> Iterator[tuple[range, list[str]]]:
        """A shard's unfinished items, in runs that lack the same steps, with those steps."""
        done = self.finished()

        def lacking(item: int) -> list[str]:
            return [step for step in self.request["steps"] if item not in done.get(step, ())]

        for steps, run in groupby(shard.share(len(self.items)), lacking):
            if steps:
                items = list(run)
                yield range(items[0], items[-1] + 1), steps

    def missing(self) -> str:
        """A sentence that names the unfinished shards; empty if there are none."""
        runs = [items for items, _ in self.to_do(Shard())]
        count = self.request["shards"]
        if not runs:
            return ""
        lacking = {item for items in runs for item in items}
        shards = [k for k in range(count) if not lacking.isdisjoint(Shard(k, count).share(len(self.items)))]
        what = "data sets" if self.kind == "study" else "replicates"
        return f"{self.folder} lacks shard={','.join(map(str, shards))} of shards={count} ({what} {_spans(lacking)})."

    def write(self, step: str, items: range, records: Sequence[Record]) -> None:
        text = json.dumps({"settings": self._digest, "records": list(records)})
        with atomic_write(self.folder / PIECES / f"{step}.{items[0]:06d}-{items[-1]:06d}.json.gz") as temporary:
            temporary.write_bytes(gzip.compress(text.encode(), compresslevel=3, mtime=0))

    def read(self, step: str, items: range) -> list[Record]:
        """Read a step's record for each item, all of which must be finished."""
        found: dict[int, Record] = {}
        for of_piece, held, path in self._pieces():
            if of_piece == step and held.start < items.stop and items.start < held.stop:
                found |= self._read_piece(path, held)
        return [found[item] for item in items]

    def _read_piece(self, path: Path, items: range) -> dict[int, Record]:
        remedy = f"Delete it, and run the {self.kind} again to replace it."
        try:
            piece = json.loads(gzip.decompress(path.read_bytes()))
            digest = piece["settings"]
            records = dict(zip(items, map(migrations.piece, piece["records"]), strict=True))
        except (OSError, EOFError, ValueError, KeyError, TypeError, zlib.error):
            raise InputError(f"{path} is damaged. {remedy}") from None
        if digest != self._digest:
            raise InputError(f"{path} was made with other settings. {remedy}")
        return records

    def _pieces(self) -> Iterator[tuple[str, range, Path]]:
        for path in sorted((self.folder / PIECES).glob("*.json.gz")):
            if match := _PIECE_NAME.fullmatch(path.name):
                yield match[1], range(int(match[2]), int(match[3]) + 1), path

    @property
    def _digest(self) -> str:
        return hashlib.sha256(json.dumps(self.settings, sort_keys=True).encode()).hexdigest()

    def _continuing(self, earlier: "Store") -> "Store":
        if earlier.kind != self.kind:
            raise InputError(f"{self.folder} holds a {earlier.kind}. Choose another out.")
        old = _flat(earlier.settings)
        new = _flat(migrations.spelt_as(earlier.settings, self.settings))
        changed = [key for key in old | new if old.get(key) != new.get(key)]
        if changed:
            listed = "; ".join(
                f"{key} was {json.dumps(old.get(key))} and is now {json.dumps(new.get(key))}" for key in changed
            )
            raise InputError(
                f"{self.folder} holds a {self.kind} with other settings: {listed}. "
                "Choose another out, or change them back."
            )
        # 1 and 1.0 are the same setting, and must give the same digest.
        return replace(self, settings=earlier.settings)


def _flat(values: Record, prefix: str = "") -> Record:
    flat: Record = {}
    for key, value in values.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def _spans(items: set[int]) -> str:
    """Write numbers as runs, such as "1 to 4, 7"."""
    firsts = sorted(item for item in items if item - 1 not in items)
    lasts = sorted(item for item in items if item + 1 not in items)
    return ", ".join(str(a) if a == b else f"{a} to {b}" for a, b in zip(firsts, lasts, strict=True))
