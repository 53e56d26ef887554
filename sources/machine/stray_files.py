"""The files that a file manager, an office program or a network drive leaves in any folder that someone opens."""

from fnmatch import fnmatchcase
from pathlib import PurePath

PATTERNS = (  # in lower case
    *(".ds_store", "._*", "icon\r", ".appledouble", "__macosx"),  # macOS
    *("thumbs.db", "thumbs.db:encryptable", "ehthumbs.db", "desktop.ini", "*:zone.identifier"),  # Windows
    *("~$*", ".~lock.*#"),  # while Office or LibreOffice has a file open
    *(".directory", "@eadir"),  # KDE, and Synology's drives
)


def is_litter(name: str) -> bool:
    """`name` is a file's, or its path within the folder that is being looked through."""
    return any(fnmatchcase(part.lower(), pattern) for part in PurePath(name).parts for pattern in PATTERNS)
