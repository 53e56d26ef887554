"""Code that depends on the system is in sources/machine/ alone. `make lint` also has mypy read all of it as Windows."""

import ast
import re
import subprocess
import sys

import pytest

from checkout import source_files
from shared import CHECKOUT

# Each is matched against the start of a dotted name, whether that is imported or used.
ONE_SYSTEMS = re.compile(
    r"""(
        sys\.(platform|getwindowsversion) | platform\.(system|uname|win32_ver|mac_ver)
        | rtbmi\.sources\.machine\.(windows|system\.WINDOWS)
        | fcntl | grp | pty | pwd | resource | termios | tty | ctypes | msvcrt | winreg | _winapi
        | os\.(name | uname | fork\w* | [gs]ete?[ug]id | [gs]etp?[gs]id | kill\w* | nice | umask | mkfifo | sched_\w+
            | [fl]?ch(mod|own) | symlink | link | set_blocking | statvfs | sysconf | startfile | add_dll_directory)
        | signal\.(pthread_\w+ | sig[a-z]+(?<!signal) | alarm | pause | setitimer | set_wakeup_fd
            | SIG(?!INT|TERM|_)\w+)
        | multiprocessing\.(resource_tracker | connection\.(Pipe)?Connection) | time\.tzset
    )(\.|$)""",
    re.VERBOSE,
)
KEYWORDS = {"start_new_session", "preexec_fn", "process_group", "pass_fds", "creationflags"}
METHODS = {"chmod", "symlink_to", "hardlink_to"}
ALLOWED = {
    # The statistics are a lower layer than sources/machine. This file asks `hasattr` first.
    "methods/numerics/batches.py": {"os.sched_getaffinity"},
}


def dotted(node, imported):
    if isinstance(node, ast.Attribute):
        return f"{dotted(node.value, imported)}.{node.attr}"
    return imported.get(node.id, "") if isinstance(node, ast.Name) else ""


def assumptions(source):
    """What the code takes for granted of the system."""
    nodes = list(ast.walk(ast.parse(source)))
    imported, names = {}, set()
    for node in nodes:
        for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
            whole = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
            imported[alias.asname or alias.name] = whole
            names.add(whole)
    names |= {dotted(node, imported) for node in nodes}
    found = set(filter(ONE_SYSTEMS.match, names))
    for call in (node for node in nodes if isinstance(node, ast.Call)):
        name, keywords = getattr(call.func, "attr", ""), {keyword.arg for keyword in call.keywords}
        found |= (keywords & KEYWORDS) | ({name} & METHODS)
        if name in ("mkdir", "touch") and (call.args or "mode" in keywords):
            found.add(f"{name} with a mode")
        if name in ("read_text", "write_text") and "encoding" not in keywords and len(call.args) == (name[0] == "w"):
            found.add(f"{name} with no encoding")
        if name == "strftime" and "%-" in ast.unparse(call):
            found.add("%- in strftime")
    return found


@pytest.mark.slow
def test_no_other_folder_depends_on_the_system():
    found = {
        path.relative_to(CHECKOUT).as_posix(): assumptions(path.read_bytes())
        for path in source_files().values()
        if path.suffix == ".py" and path.parent != CHECKOUT / "sources" / "machine"
    }
    assert not {name: left for name, each in found.items() if (left := each - ALLOWED.get(name, set()))}


@pytest.mark.parametrize(
    "source",
    [
        "import fcntl",
        "import os; os.geteuid()",
        "import os as system; system.name == 'nt'",
        "from sys import platform",
        "import signal; signal.pthread_kill(1, signal.SIGINT)",
        "import signal; signal.SIGKILL",
        "from rtbmi.sources.machine import system; system.WINDOWS",
        "Popen([], start_new_session=True)",
        "path.mkdir(0o700)",
        "path.chmod(0o600)",
        "path.write_text(text)",
        "day.strftime('%-d %B')",
    ],
)
def test_each_kind_is_caught(source):
    assert len(assumptions(source)) == 1


def test_every_task_of_the_makefile_can_be_run_without_make():
    targets = re.search(r"^\.PHONY:(.*)", (CHECKOUT / "Makefile").read_text("utf-8"), re.MULTILINE)[1].split()
    listed = subprocess.run([sys.executable, CHECKOUT / "dev.py", "--help"], capture_output=True, text=True).stdout
    assert len(targets) > 1
    assert set(targets) <= {line.partition(" ")[0] for line in listed.splitlines()}
