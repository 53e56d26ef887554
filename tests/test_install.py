"""What build_backend.py builds from a copy of the checkout: an editable install that editors follow, and a wheel."""

import json
import os
import runpy
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import venv
import zipfile
from pathlib import Path

import jedi
import pytest
from build import ProjectBuilder

from checkout import FOLDERS, copy_file, source_files
from shared import CHECKOUT

pytestmark = pytest.mark.slow

BUILD_FILES = ("pyproject.toml", "build_backend.py", "MANIFEST.in", "README.md", "LICENSE", ".gitignore")
# A script, and the file that defines its last name. The files called added.py are written after the install.
DEFINITIONS = {
    "import rtbmi.api": "app/api.py",
    "import rtbmi; rtbmi.analyze": "app/api.py",
    "from rtbmi import flows": "flows/__init__.py",
    "from rtbmi.schemas.findings import Finding": "schemas/findings.py",
    "from rtbmi.added import answer": "app/added.py",
    "from rtbmi.methods.added import answer": "methods/added.py",
    **{f"import {package}": f"{folder}/__init__.py" for package, folder in FOLDERS.items()},
}
PLACES = ("checkout/methods", "checkout/tests", "elsewhere")
CODE_VERSION = "from rtbmi.audit import fingerprint as f; print(f.code_version(*f.PACKAGES), f.__file__)"


def copy_checkout(target):
    for path in (*source_files().values(), *(CHECKOUT / name for name in BUILD_FILES)):
        copy_file(path, target / path.relative_to(CHECKOUT))
    return target


def install(checkout, kind, folder):
    """Returns the Python of a new environment that holds the built wheel, and borrows this one's libraries."""
    venv.create(folder, symlinks=os.name != "nt")
    paths = sysconfig.get_paths("venv", {"base": str(folder)})
    with zipfile.ZipFile(ProjectBuilder(checkout).build(kind, folder)) as wheel:
        wheel.extractall(paths["purelib"])
    Path(paths["purelib"], "libraries.pth").write_text(sysconfig.get_path("purelib"))
    return Path(paths["scripts"], "python" + sysconfig.get_config_var("EXE"))


def output_of(python, code):
    return subprocess.check_output([python, "-I", "-c", code], text=True).strip()


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("install").resolve()


@pytest.fixture(scope="module")
def python(root):
    """The Python of an editable install of root/checkout, to which two files were added afterwards."""
    python = install(copy_checkout(root / "checkout"), "editable", root / "editable")
    for folder in ("app", "methods"):
        (root / "checkout" / folder / "added.py").write_text("answer = 42\n")
    return python


@pytest.fixture(scope="module")
def wheel_python(root, python):
    """The Python of a wheel that was built, like a release, from the sdist of that checkout."""
    with tarfile.open(ProjectBuilder(root / "checkout").build("sdist", root)) as sdist:
        assert not [name for name in sdist.getnames() if "/app/methods" in name or ".editable" in name]
        sdist.extractall(root / "sdist", filter="data")
    return install(next((root / "sdist").iterdir()), "wheel", root / "wheel")


@pytest.mark.parametrize("place", PLACES)
def test_jedi_finds_each_definition(root, python, place):
    project = jedi.Project(root / place.partition("/")[0], environment_path=str(python))
    for code, defined_in in DEFINITIONS.items():
        found = jedi.Script(code, path=root / place / "script.py", project=project).goto(follow_imports=True)
        assert {name.module_path.resolve() for name in found} == {root / "checkout" / defined_in}, code


def test_pyright_resolves_each_import(root, python, tmp_path):
    if not shutil.which("node"):
        pytest.skip("pyright needs Node.js")
    (tmp_path / "script.py").write_text("\n".join([*DEFINITIONS, "import rtbmi.methods.absent"]))
    command = [sys.executable, "-m", "pyright", "--outputjson", "--pythonpath", python, "script.py"]
    offline = {**os.environ, "PYRIGHT_PYTHON_IGNORE_WARNINGS": "1"}  # or it asks for the number of its latest release
    said = json.loads(subprocess.run(command, cwd=tmp_path, env=offline, capture_output=True).stdout)
    errors = [each["message"] for each in said["generalDiagnostics"] if each["severity"] == "error"]
    assert errors == ['Import "rtbmi.methods.absent" could not be resolved']


def test_new_files_run_with_no_reinstall(python):
    code = "import rtbmi.added as one, rtbmi.methods.added as other; print(one.answer, other.answer)"
    assert output_of(python, code) == "42 42"


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_git_ignores_the_links(root, python):
    subprocess.run(["git", "init", "-q"], cwd=root / "checkout", check=True)
    seen = subprocess.check_output(["git", "ls-files", "-o", "--exclude-standard"], cwd=root / "checkout", text=True)
    assert "app/api.py" in seen
    assert not [name for name in seen.splitlines() if (root / "checkout" / name).is_dir()]


def test_a_wheel_holds_every_source_file_and_template(root, wheel_python):
    with zipfile.ZipFile(next((root / "wheel").glob("*.whl"))) as wheel:
        held = {name for name in wheel.namelist() if ".dist-info/" not in name}
    assert held == {*source_files(), "rtbmi/added.py", "rtbmi/methods/added.py"}
    assert "rtbmi/templates/report.html" in held
    cases = ("requirements.toml", "expected.csv", "expected.R", "scores.csv", "endpoints.xpt")
    assert {f"rtbmi/qualification/cases/{name}" for name in cases} <= held


def test_a_checkout_and_its_wheel_have_one_code_version(root, python, wheel_python):
    linked, built = (output_of(each, CODE_VERSION).split(maxsplit=1) for each in (python, wheel_python))
    assert linked[0] == built[0]
    assert Path(linked[1]).is_relative_to(root / "checkout")
    assert Path(built[1]).is_relative_to(root / "wheel")


def test_a_checkout_runs_where_links_cannot_be_made(tmp_path):
    checkout = copy_checkout(tmp_path.resolve() / "checkout")
    (checkout / ".editable").write_text("A file here makes the linking fail, as a disk without links does.")
    python = install(checkout, "editable", tmp_path / "editable")
    assert Path(output_of(python, "import rtbmi.schemas as s; print(s.__file__)")) == checkout / "schemas/__init__.py"


def test_a_copy_in_place_of_a_link_is_refused(root):
    link_folder = runpy.run_path(str(CHECKOUT / "build_backend.py"))["link_folder"]
    (root / "copied").mkdir()
    with pytest.raises(SystemExit, match="should be a link, but is a folder"):
        link_folder(root / "copied", root / "original")
