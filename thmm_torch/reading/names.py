"""The names that Movebank, AIS providers and most people give their columns."""

import re
import unicodedata

# Best first. Case, spaces, hyphens, underscores, dots and colons do not matter.
USUAL_NAMES = {
    "track": (
        *("individual-local-identifier", "animal", "animal-id", "individual", "individual-id", "deploy-id", "id"),
        *("track", "track-id", "tag-local-identifier", "tag", "tag-id", "ptt", "collar", "collar-id"),
    ),
    "id": ("mmsi", "vessel-id", "ship-id", "source-id", "vessel", "ship", "id", "source", "imo", "name"),
    "time": ("timestamp", "base-date-time", "date-time", "date-time-utc", "timestamp-utc", "time-utc", "time", "date"),
    "lon": ("location-long", "longitude", "lon", "long", "lng"),
    "lat": ("location-lat", "latitude", "lat"),
    "x": ("x", "easting", "utm-easting", "utm-x"),
    "y": ("y", "northing", "utm-northing", "utm-y"),
    "location_class": ("argos:lc", "location-class", "loc-class", "lc"),
}


def name_key(name: str) -> str:
    """A column name without its case, spaces and punctuation: `Location Long` and `location.long` agree."""
    return re.sub(r"[\s_.:#-]+", "", unicodedata.normalize("NFKC", name).casefold())
