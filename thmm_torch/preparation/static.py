"""What does not change from report to report, such as a vessel's length, taken from other rows or a second table."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.geometry.attributes import Labels, join_columns, recoded, spelled
from thmm_torch.preparation.ledger import Ledger, listed
from thmm_torch.reading.names import USUAL_NAMES, letters, name_key
from thmm_torch.reading.options import ReadOptions
from thmm_torch.reading.table import Table, read_table

_OF_THE_CRAFT = re.compile(
    "^(ship|vessel)?(length|loa|width|beam|breadth|draught|draft|type|class|name|callsign|imo|flag|tonnage|gt|dwt)m?$"
)


def read_register(source: Any, options: ReadOptions) -> Table:
    """Read a table with a row for each source. The options that describe the layout of the reports do not apply."""
    return read_table(source, ReadOptions(missing=options.missing, encoding=options.encoding, prefix=options.prefix))


def with_register(labels: Labels, register: Table, spell: Callable[[str], str], ledger: Ledger) -> Labels:
    """Fill the unknown attributes from a register. `spell` gives the attribute's name for a header."""
    own, key = _matching_columns(labels, register, spell)
    names = _as_text(labels[own])
    keys = pd.Series(register.text(key), dtype=object)
    ledger.note(*register.notes, f"The rows of {register.name} were matched to the sources by {key!r}.")
    present = names[np.unique(labels[own].codes[labels[own].codes >= 0])]
    unlisted = present[~present.isin(keys)]
    if len(unlisted):
        ledger.warn(f"{register.name} has no row for {listed(unlisted)}, so it gives them no attributes.")
    labels = dict(labels)
    for header in register.columns:
        name = spell(header)
        if header == key or name == "source" or register.columns.count(header) > 1:
            continue
        codes, values = register.levels(header)
        by_key = pd.Series(values[codes], dtype=values.dtype).groupby(keys)
        counts = by_key.nunique()
        torn = present.intersection(counts.index[counts > 1])
        if len(torn):
            ledger.warn(f"{register.name} gives {listed(torn)} several values of {header!r}. The last was taken.")
        given = recoded(labels[own].codes, by_key.last().reindex(names).to_numpy(values.dtype))
        labels[name] = _filled(labels[name], given) if name in labels else given
    return labels


def _matching_columns(labels: Labels, register: Table, spell: Callable[[str], str]) -> tuple[str, str]:
    """Find the sources' column, and the register's, that share the most labels."""
    headers = register.unrepeated_columns
    identifiers = set(map(name_key, USUAL_NAMES["id"]))
    pairs = [(spell(header), header) for header in headers if name_key(header) in identifiers]
    pairs = [pair for pair in pairs if pair[0] in labels] + [("source", header) for header in headers]
    shared = [_as_text(labels[own]).isin(register.text(header)).sum() for own, header in pairs]
    if not any(shared):
        raise InputError(
            f"No column of {register.name} (source_static) names the sources ({listed(labels['source'].categories)}). "
            f"Spell them alike, and check source_columns.id. Its columns are {', '.join(register.columns[:60])}."
        )
    return pairs[int(np.argmax(shared))]


def _as_text(column: pd.Categorical) -> pd.Index:
    levels = column.categories
    return pd.Index(spelled(levels) if levels.dtype.kind == "f" else levels, dtype=object)


def with_messages(labels: Labels, time: np.ndarray, messages: Labels, sent: np.ndarray, ledger: Ledger) -> Labels:
    """Fill attributes from the rows that have no position, as AIS's static messages.

    A report takes its source's latest value, or before any the first. Only an attribute that such rows have more often
    than reports do is filled, so the speed of a report that has lost its position goes to no other.
    """
    sources = labels["source"]
    sender = np.append(sources.categories.get_indexer(messages["source"].categories), -1)[messages["source"].codes]
    labels = dict(labels)
    for name, column in messages.items():
        if name not in labels or np.mean(column.codes >= 0) <= 2 * np.mean(labels[name].codes >= 0):
            continue
        known = np.flatnonzero((column.codes >= 0) & (sender >= 0))
        if not len(known):
            continue
        known = known[np.lexsort((sent[known], sender[known]))]
        changes = known[(np.diff(sender[known], prepend=-1) != 0) | (np.diff(column.codes[known], prepend=-1) != 0)]
        latest = _latest(sender[changes], sent[changes], sources.codes, time)
        given = pd.Categorical.from_codes(np.append(column.codes[changes], -1)[latest], dtype=column.dtype)
        filled = (labels[name].codes < 0) & (latest >= 0)
        ledger.count("sources", f"given {name} by a row with no position", filled)
        labels[name] = _filled(labels[name], given)
    return labels


def with_own_values(labels: Labels, ledger: Ledger) -> Labels:
    """Fill what describes a craft from its other reports, where those agree. A blank in any other column stays one."""
    source = labels["source"].codes
    labels = dict(labels)
    for name, column in labels.items():
        if not _OF_THE_CRAFT.search(letters(name)):
            continue
        known = column.codes >= 0
        if known.all():
            continue
        value = np.full(len(labels["source"].categories), -1, dtype=column.codes.dtype)
        value[source[known]] = column.codes[known]
        value[source[known & (value[source] != column.codes)]] = -1
        codes = np.where(known, column.codes, value[source])
        ledger.count("sources", f"given {name} by their source's other reports", codes != column.codes)
        labels[name] = pd.Categorical.from_codes(codes, dtype=column.dtype)
    return labels


def _latest(sender: np.ndarray, sent: np.ndarray, source: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Find each report's message, or -1. The messages are sorted by sender and time."""
    senders = np.arange(max(source.max(), sender.max()) + 2)
    edges = np.searchsorted(sender, senders)
    first = edges[:-1]
    count = np.diff(edges)
    latest = np.where(count > 0, first, -1).astype(np.int32)[source]
    rows = np.flatnonzero((count > 1)[source])
    moments = np.unique(sent)
    width = len(moments) + 1
    keys = sender * width + np.searchsorted(moments, sent, side="right")
    wanted = source[rows].astype(np.int64) * width + np.searchsorted(moments, time[rows], side="right")
    latest[rows] = np.maximum(np.searchsorted(keys, wanted, side="right") - 1, latest[rows])
    return latest


def _filled(column: pd.Categorical, other: pd.Categorical) -> pd.Categorical:
    both = join_columns([column, other])
    own, others = np.split(both.codes, 2)
    return pd.Categorical.from_codes(np.where(own < 0, others, own), dtype=both.dtype)
