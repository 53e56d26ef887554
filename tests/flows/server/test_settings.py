"""What a new process makes of Prefect's defaults, and of the files in its working folder."""

import os
import subprocess
import sys

import pytest

from rtbmi.flows.server.settings import NO_TELEMETRY, has_awkward_files

SHOW = """
from rtbmi.flows import prefect_server
from prefect._internal.analytics import is_telemetry_enabled
from prefect.settings import temporary_settings

with temporary_settings({"logging.level": "INFO"}) as settings:
    print(settings.api.url, settings.client.max_retries)
    print(is_telemetry_enabled(), settings.server.analytics_enabled)
    print(settings.cloud.enable_orchestration_telemetry, settings.telemetry.enable_resource_metrics)
"""


@pytest.mark.slow
def test_telemetry_is_off_and_awkward_files_give_what_they_can(tmp_path):
    (tmp_path / ".env").write_text("PREFECT_API_URL=http://127.0.0.1:1/api\n", encoding="utf-16")
    (tmp_path / "prefect.toml").write_text("client.max_retries = 7\n", encoding="utf-8-sig")
    (tmp_path / "pyproject.toml").write_text("[tool.prefect\n")
    # Nothing here runs a flow or has a terminal, so even a failing test sends nothing.
    needed = ("PATH", "PREFECT_HOME", "SYSTEMROOT", "USERPROFILE")  # the last two by Windows
    env = {name: os.environ[name] for name in needed if name in os.environ} | dict.fromkeys(NO_TELEMETRY, "true")
    env["DO_NOT_TRACK"] = ""
    process = subprocess.run([sys.executable, "-c", SHOW], cwd=tmp_path, env=env, capture_output=True, text=True)
    assert process.stdout.split() == ["http://127.0.0.1:1/api", "7", *["False"] * 4], process.stderr
    (warning,) = process.stderr.splitlines()
    assert warning.startswith(f"warning: {tmp_path / 'pyproject.toml'}: It is not valid TOML")


def test_ordinary_files_are_left_to_prefect(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / ".env").mkdir()  # a virtual environment
    (tmp_path / "pyproject.toml").write_text('[project]\nname = "é"\n', encoding="utf-8")
    assert not has_awkward_files()


@pytest.mark.parametrize("content", ["A=1".encode("utf-16-le"), "A=café".encode("cp1252"), b"set A to 1"])
def test_other_awkward_env_files(content, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / ".env").write_bytes(content)
    assert has_awkward_files()
