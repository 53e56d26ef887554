import subprocess
import sys

import pytest

from cli import in_process, rtbmi
from trials import bds_trial, write_study

pytestmark = pytest.mark.slow


def test_bad_input_exits_2_with_no_server_and_no_run_folder(tmp_path):
    study = write_study(tmp_path, bds_trial().drop(columns="BASE"))
    process = rtbmi("run", study, "--out", tmp_path / "out", env={"RTBMI_HOME": str(tmp_path / "home")})
    assert (process.returncode, process.stdout) == (2, "")
    assert 'error: bds.csv: There is no column "BASE"' in process.stderr
    assert "Traceback" not in process.stderr
    assert not (tmp_path / "out").exists()
    assert not (tmp_path / "home").exists()


def test_help_and_analyze_import_only_what_they_need(tmp_path):
    code = "import sys, rtbmi.cli; assert 'pandas' not in sys.modules; rtbmi.analyze(sys.argv[1]); "
    code += "assert not {'prefect', 'weasyprint'} & set(sys.modules)"
    study = write_study(tmp_path)
    assert subprocess.run([sys.executable, "-c", code, study], cwd=tmp_path).returncode == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bds.csv", "study.toml"]


def test_debug_stands_before_or_after_the_command(tmp_path):
    assert "--debug" in in_process("cache", "--help").stdout
    for arguments in (["--debug", "cache"], ["cache", "--debug"]):
        assert rtbmi(*arguments, env={"RTBMI_HOME": str(tmp_path)}).returncode == 0
