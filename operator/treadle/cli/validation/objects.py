"""One Task or TaskType by itself: its envelope and metadata, and its spec by the CRD's schema."""

import re
from collections.abc import Iterator
from functools import cache
from typing import Any

from treadle.api.fields import RESOURCE_NAME_PATTERN
from treadle.api.names import API_VERSION
from treadle.api.openapi import SPECS, resource_schema
from treadle.cli.validation.structure import Fault, Structure

_NAME_PART = r"[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?"
_PART_HINT = "up to 63 letters, digits, '-', '_' and '.', with a letter or digit at each end"
_MAX_ANNOTATION_BYTES = 256 * 1024


def is_foreign(body: dict[str, Any]) -> bool:
    """It is some other project's, and not one of Treadle's with a slip in its first lines."""
    version, kind = body.get("apiVersion"), body.get("kind")
    if not (version and kind and isinstance(version, str) and isinstance(kind, str)):
        return False
    return "treadle" not in version.lower() and (kind not in SPECS or "." in version.partition("/")[0])


def check_object(body: dict[str, Any]) -> tuple[dict[str, Any], list[Fault]]:
    """The body as the API server would store it, and why it would not."""
    version, kind = body.get("apiVersion"), body.get("kind")
    if not (version and kind):
        return body, [Fault((), "a manifest needs apiVersion and kind")]
    if version != API_VERSION:
        return body, [Fault(("apiVersion",), f"must be {API_VERSION}")]
    if not isinstance(kind, str) or kind not in SPECS:
        return body, [Fault(("kind",), f"must be {' or '.join(SPECS)}")]
    kept, faults = _structure(kind).check(body)
    if "metadata" in kept and not any(fault.place[:1] == ("metadata",) for fault in faults):
        faults += _metadata_faults(kept["metadata"])
    return kept, faults


@cache
def _structure(kind: str) -> Structure:
    return Structure(resource_schema(kind))


def _metadata_faults(metadata: dict[str, Any]) -> Iterator[Fault]:
    if not (metadata.get("name") or metadata.get("generateName")):
        yield Fault(("metadata",), "needs a name, or generateName")
    for field in ("labels", "annotations"):
        for key, value in metadata.get(field, {}).items():
            if not _is_key(key if field == "labels" else key.lower()):
                yield Fault(("metadata", field, key), f"the key must be {_PART_HINT}, after any `domain/`")
            if field == "labels" and value and not re.fullmatch(_NAME_PART, value):
                yield Fault(("metadata", field, key), f"must be {_PART_HINT}")
    size = sum(
        len((key + value).encode(errors="replace")) for key, value in metadata.get("annotations", {}).items()
    )
    if size > _MAX_ANNOTATION_BYTES:
        yield Fault(("metadata", "annotations"), f"are {size} bytes together, over the limit of 256 KiB")


def _is_key(key: str) -> bool:
    domain, slash, name = key.rpartition("/")
    return bool(
        re.fullmatch(_NAME_PART, name)
        and (not slash or (len(domain) <= 253 and re.fullmatch(RESOURCE_NAME_PATTERN, domain)))
    )
