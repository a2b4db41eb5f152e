"""GPX files as rows of cells."""

from collections.abc import Iterator
from typing import BinaryIO
from xml.etree import ElementTree

from thmm_torch.errors import InputError

_POINTS = (("trk", "trkpt"), ("rte", "rtept"), ("gpx", "wpt"))  # the first kind that a file has is read
_FIELDS = ("time", "ele", "name")


def gpx_rows(stream: BinaryIO, name: str, notes: list[str]) -> Iterator[list[str]]:
    """A header, then a row for each point. A track with no name is known by its number."""
    try:
        root = ElementTree.parse(stream).getroot()
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"{name} is a damaged GPX file ({error}). Export it again.") from error
    counts = {point: len(root.findall(f".//{{*}}{point}")) for _, point in _POINTS}
    if not any(counts.values()):
        raise InputError(f"{name} holds no track, route or waypoint. Export it again.")
    parent, point = next(kind for kind in _POINTS if counts[kind[1]])
    if others := sum(counts.values()) - counts[point]:
        notes.append(f"{name}: its {point} points were read, and {others:,} of other kinds were passed over.")
    fields = [field for field in _FIELDS if root.find(f".//{{*}}{point}/{{*}}{field}") is not None]
    in_tracks = parent != "gpx"
    yield [*["track"] * in_tracks, "lon", "lat", *fields]
    for number, track in enumerate(root.findall(f"{{*}}{parent}") if in_tracks else [root], 1):
        label = [track.findtext("{*}name", "").strip() or str(number)] * in_tracks
        for fix in track.iterfind(f".//{{*}}{point}"):
            yield [*label, fix.get("lon", ""), fix.get("lat", ""), *(fix.findtext(f"{{*}}{f}", "") for f in fields)]
