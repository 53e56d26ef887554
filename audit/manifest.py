"""A run's account of itself."""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import datetime
from typing import Any

from rtbmi.audit.fingerprint import versions
from rtbmi.methods.result import Diagnostics
from rtbmi.sources.files import Origin
from rtbmi.sources.study_file import StudyFile


def make_manifest(
    file: StudyFile,
    origins: Mapping[str, Origin],
    diagnostics: Mapping[str, Diagnostics],
    tasks: Sequence[Mapping[str, str]],
    started: datetime,
) -> dict[str, Any]:
    return {
        "started": started.isoformat(timespec="seconds"),
        "inputs": {role: asdict(origin) for role, origin in origins.items()},
        "settings": file.study.model_dump(mode="json"),
        "diagnostics": {name: asdict(found) for name, found in diagnostics.items()},
        "versions": {"python": platform.python_version(), **versions()},
        "tasks": list(tasks),
    }
