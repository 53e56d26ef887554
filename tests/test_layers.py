"""The layout that docs/architecture.md describes. The layers themselves are in pyproject.toml."""

import ast
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from checkout import copy_as_installed, source_files
from shared import CHECKOUT

pytestmark = pytest.mark.slow


def lint_imports(folder):
    """Runs import-linter on the package `rtbmi` in this folder."""
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache", "--config", CHECKOUT / "pyproject.toml"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_code_imports_only_from_lower_layers(tmp_path):
    linked = CHECKOUT / ".editable"  # an install that could make no links leaves import-linter to read a copy
    linted = lint_imports(linked if (linked / "rtbmi").exists() else copy_as_installed(tmp_path).parent)
    assert linted.returncode == 0, linted.stdout


def test_an_import_from_above_is_caught(tmp_path):
    package = copy_as_installed(tmp_path)
    (package / "methods" / "imputation" / "new.py").write_text("import rtbmi.methods.plan\nimport rtbmi.tasks.store\n")
    said = lint_imports(tmp_path).stdout
    assert "The whole BROKEN" in said
    assert "The statistics BROKEN" in said


def test_each_folder_says_what_belongs_in_it():
    for folder in {path.parent for path in source_files().values() if path.suffix == ".py"}:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_bytes())), folder


def test_a_class_name_means_one_thing():
    trees = [ast.parse(path.read_bytes()) for path in source_files().values() if path.suffix == ".py"]
    names = Counter(node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
