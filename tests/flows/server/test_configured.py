"""Wherever Prefect would find a server, so do we. Nothing here connects to one."""

import os
import subprocess
import sys

import pytest

URL = "http://127.0.0.1:1/api"
PROFILE = f'active = "own"\n[profiles.own]\nPREFECT_API_URL = "{URL}"\n'
ASK = """
import sys
from rtbmi.flows.server.settings import configured_url
print(configured_url(), "prefect" in sys.modules)
"""


def ask(folder, variables, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    env = {name: os.environ[name] for name in ("PATH", "SYSTEMROOT") if name in os.environ}
    env |= {"HOME": str(folder), "USERPROFILE": str(folder), **variables}
    process = subprocess.run([sys.executable, "-c", ASK], cwd=folder, env=env, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    return process.stdout.split()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variables", "files"),
    [
        ({"prefect_api_url": URL}, {}),
        ({}, {".prefect/profiles.toml": PROFILE}),
        ({"PREFECT_HOME": "elsewhere"}, {"elsewhere/profiles.toml": PROFILE}),
        ({}, {".env": "PREFECT_PROFILES_PATH=team.toml", "team.toml": PROFILE}),
        ({}, {"prefect.toml": f'api.url = "{URL}"'}),
        ({}, {"pyproject.toml": f'[tool.prefect]\napi.url = "{URL}"'}),
    ],
)
def test_a_server_is_found(variables, files, tmp_path):
    assert ask(tmp_path, variables, files) == [URL, "True"]


def test_prefect_is_not_imported_if_it_has_no_settings(tmp_path):
    files = {".env": "A=1", "pyproject.toml": '[project]\nname = "other"'}
    assert ask(tmp_path, {"PREFECT_HOME": "elsewhere"}, files) == ["None", "False"]
