import pytest

from rtbmi import pango
from rtbmi.sources.machine import fonts, system


@pytest.mark.parametrize(("user", "command"), [(0, "with: apt-get update && "), (1000, "with: sudo sh -c 'apt-get")])
def test_without_pango_the_install_command_is_given(user, command, monkeypatch):
    monkeypatch.setattr(pango, "has_pango", lambda: False)
    monkeypatch.setattr(fonts.shutil, "which", lambda name: name == "apt-get")
    monkeypatch.setattr(system, "is_root", lambda: user == 0)
    monkeypatch.setattr(system, "WINDOWS", False)
    with pytest.raises(RuntimeError, match=command):
        pango.require_pango()
