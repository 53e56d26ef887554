"""An earlier release is installed beside this one, so that both can be timed in one run."""

import subprocess
import sys
from pathlib import Path
from shutil import unpack_archive

CHECKOUT = Path(__file__).resolve().parents[1]


def installed(commit, scratch):
    """Return the environment variables under which Python imports that commit's rtbmi, with today's dependencies."""
    source, target = scratch / f"source-{commit}", scratch / f"release-{commit}"
    if not target.exists():
        subprocess.run(["git", "-C", CHECKOUT, "archive", "-o", f"{source}.zip", commit], check=True)
        unpack_archive(f"{source}.zip", source)
        install = ["-m", "pip", "install", "-q", "--disable-pip-version-check", "--no-deps", "--target", target, source]
        subprocess.run([sys.executable, *install], check=True)
    is_imported = f"import rtbmi.methods as m; assert m.__file__.startswith({str(target)!r}), m.__file__"
    subprocess.run([sys.executable, "-P", "-c", is_imported], env={"PYTHONPATH": str(target)}, check=True)
    return {"PYTHONPATH": target}
