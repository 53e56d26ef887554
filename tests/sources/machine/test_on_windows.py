"""The calls that only Windows has."""

import pytest

from rtbmi.audit.ledger import LEDGER
from rtbmi.audit.run_folder import RunAttempt, seal
from rtbmi.sources.extract import read_data
from rtbmi.sources.machine.system import WINDOWS
from rtbmi.sources.settings.study_file import load_study
from rtbmi.tasks.step import can_pass
from trials import write_study

pytestmark = pytest.mark.skipif(not WINDOWS, reason="it needs Windows")


def allowed(path):
    """Everyone whom its access list names, other than the system and administrators."""
    import win32security  # of pywin32, which comes with Prefect there

    entries = win32security.GetFileSecurity(str(path), win32security.DACL_SECURITY_INFORMATION)
    entries = entries.GetSecurityDescriptorDacl()
    names = {win32security.ConvertSidToStringSid(entries.GetAce(i)[-1]) for i in range(entries.GetAceCount())}
    return names - {"S-1-5-18", "S-1-5-32-544"}


def test_a_run_and_the_ledger_are_the_users_alone(tmp_path):
    import win32api
    import win32security

    token = win32security.OpenProcessToken(win32api.GetCurrentProcess(), win32security.TOKEN_QUERY)
    user = win32security.ConvertSidToStringSid(win32security.GetTokenInformation(token, win32security.TokenUser)[0])
    run = seal(RunAttempt(tmp_path / "out", "run", "study.toml", "TEST"), {}, {})
    assert [allowed(path) for path in (run, run.parent, run.parent / LEDGER)] == [{user}] * 3


def test_data_that_another_program_holds_are_tried_again(tmp_path):
    import win32file

    file = load_study(write_study(tmp_path))
    held = win32file.CreateFile(
        str(tmp_path / "bds.csv"), win32file.GENERIC_READ, 0, None, win32file.OPEN_EXISTING, 0, 0
    )
    with pytest.raises(OSError, match="is open in another program") as caught:
        read_data(file)
    held.Close()
    assert can_pass(caught.value)
    assert read_data(file).tables.bds.rows_read
