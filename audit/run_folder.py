"""A run folder appears whole or not at all, and is never overwritten."""

import json
import re
import secrets
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any


def seal(out: Path, files: Mapping[str, bytes], manifest: Mapping[str, Any]) -> Path:
    out.mkdir(parents=True, exist_ok=True)
    study = re.sub(r"[^A-Za-z0-9_-]+", "_", manifest["settings"]["study"]["id"])[:40]
    folder = out.absolute() / f"{study}-{re.sub('[-:]', '', manifest['started'][:19])}Z-{secrets.token_hex(3)}"
    partial = Path(tempfile.mkdtemp(dir=out, prefix=".partial-"))
    try:
        for name, content in {**files, "manifest.json": json.dumps(manifest, indent=2).encode()}.items():
            (partial / name).write_bytes(content)
        partial.rename(folder)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    return folder
