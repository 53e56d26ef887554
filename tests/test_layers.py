"""The layout that docs/architecture.md describes. The layers themselves are in pyproject.toml."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

from checkout import PROJECT, copy_as_installed
from shared import CHECKOUT


@pytest.fixture
def package(tmp_path):
    """import-linter cannot follow the editable install's folder mapping, so it reads a copy."""
    return copy_as_installed(tmp_path)


def lint_imports(package):
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache", "--config", CHECKOUT / "pyproject.toml"]
    return subprocess.run(command, cwd=package.parent, capture_output=True, text=True)


def folders_of(package):
    return sorted({path.parent for path in package.rglob("*.py")})


def test_code_imports_only_from_lower_layers(package):
    linted = lint_imports(package)
    assert linted.returncode == 0, linted.stdout


def test_an_import_from_above_is_caught(package):
    (package / "methods" / "imputation" / "new.py").write_text("import rtbmi.methods.plan\nimport rtbmi.tasks.store\n")
    said = lint_imports(package).stdout
    assert "The whole BROKEN" in said
    assert "The statistics BROKEN" in said


def test_each_folder_says_what_belongs_in_it(package):
    for folder in folders_of(package):
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_bytes())), folder


def test_a_wheel_would_hold_every_folder(package):
    found = {".".join(folder.relative_to(package.parent).parts) for folder in folders_of(package)}
    assert found == set(PROJECT["tool"]["setuptools"]["packages"])
