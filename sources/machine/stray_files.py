"""The files that a file manager, an office program or a network drive leaves in any folder that someone opens."""

from fnmatch import fnmatchcase

PATTERNS = (  # in lower case
    *(".ds_store", "._*", "icon\r"),  # macOS
    *("thumbs.db", "thumbs.db:encryptable", "ehthumbs.db", "desktop.ini", "*:zone.identifier"),  # Windows
    *("~$*", ".~lock.*#"),  # while Office or LibreOffice has a file open
    *(".directory", "*@synoeastream", "*@synoresource"),  # KDE, and Synology's drives
)
FOLDERS = (".appledouble", "__macosx", "@eadir")  # in which some of those programs keep such files


def is_litter(name: str) -> bool:
    """Tells whether a file of this name is litter. A folder's name says nothing of the files in it."""
    return any(fnmatchcase(name.lower(), pattern) for pattern in PATTERNS)


def is_for_litter(folder_name: str) -> bool:
    return folder_name.lower() in FOLDERS
