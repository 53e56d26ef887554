"""A manifest is a run's account of itself. docs/audit.md describes the format."""

import getpass
import hashlib
import json
import platform
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rtbmi.audit.fingerprint import PACKAGES, code_version, versions
from rtbmi.methods.numerics.random_streams import Stream
from rtbmi.schemas.findings import Finding, InputError

FORMAT = 6
MANIFEST, CHECKSUM = "manifest.json", "manifest.sha256"


def user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container whose user has no name
        return "unknown"


def checksum_line(manifest: bytes) -> bytes:
    """Return the manifest's checksum, as a line that `sha256sum --check` reads."""
    return f"{hashlib.sha256(manifest).hexdigest()}  {MANIFEST}\n".encode()


def environment() -> dict[str, Any]:
    """Return all that can move a result's last digits: the software's versions, the system and the processor."""
    simd = np.show_config(mode="dicts")["SIMD Extensions"]
    processor = " ".join([platform.machine(), *simd.get("found", [])])
    return {
        "versions": {"python": platform.python_version(), **versions(), "rtbmi code": code_version(*PACKAGES)},
        "platform": {"system": platform.platform(), "processor": processor},
    }


def new_manifest(**facts: object) -> dict[str, Any]:
    streams = {
        "generator": "numpy PCG64, from SeedSequence(seed, spawn_key=(stream, arm if per arm, first of the block))",
        "streams": {stream.name.lower(): stream.value for stream in Stream},
    }
    return {"format": FORMAT, "user": user(), **environment(), "random": streams, **facts}


def data_extents(manifest: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the size and source of each dataset, by which a later export is judged whole. A simulation has none."""
    return {
        role: {
            "rows": described["table"]["rows_read"],
            **{key: described[key] for key in ("source", "ends_line", "content_sha256")},
        }
        for role, described in manifest.get("inputs", {}).items()
    }


def is_blinded(manifest: Mapping[str, Any]) -> bool:
    """Tell whether a study's run has dummy arms. The settings of the formats before 6 lack the key."""
    return bool(manifest["settings"]["study"].get("blind"))


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest: dict[str, Any] = json.loads((folder / MANIFEST).read_bytes())
        newer = manifest["format"] > FORMAT
    except (OSError, ValueError, KeyError, TypeError):
        finding = Finding(str(folder), "", f"It has no readable {MANIFEST}.", "Name a run folder.")
        raise InputError([finding]) from None
    if newer:
        raise InputError([Finding(str(folder), "", "A later version of rtbmi made this run.", "Upgrade rtbmi.")])
    return manifest
