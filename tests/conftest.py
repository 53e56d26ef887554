import gc
import os
import shutil
import tempfile
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path

import pytest
from filelock import FileLock
from hypothesis import HealthCheck, settings

from rtbmi import flows
from trials import write_study

settings.register_profile(
    "quick", max_examples=25, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--fuzz", type=int, default=80, help="damaged files to try on each parser")


def pytest_collection_modifyitems(items):
    """The flows are the slowest, and should not be left for one worker at the end."""
    items.sort(key=lambda item: item.path.parent.name not in ("app", "flows"))


def pytest_configure(config):
    """Nothing of the developer's is read or written: no cache, no Prefect profile, no configured server."""
    gc.set_threshold(100_000)  # as the command line does, for the same reason
    home = tempfile.TemporaryDirectory(prefix="rtbmi-home-")
    config.add_cleanup(home.cleanup)
    for name in [name for name in os.environ if name.startswith("PREFECT_")]:
        del os.environ[name]
    os.environ.update(RTBMI_HOME=home.name, PREFECT_HOME=home.name, RTBMI_RETRY_DELAYS="0.1,0.1")
    import_module("rtbmi.flows")  # which switches telemetry off, before any test imports Prefect


def copy_blank_database(source, target):
    target.mkdir(parents=True, exist_ok=True)
    for blank in source.glob("empty-*.db"):
        shutil.copy(blank, target)


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """A real Prefect server for flows run in this process, and the variables that point others at it."""
    from prefect.settings import get_current_settings

    from rtbmi.flows import prefect_server

    # The blank database is slow to make, so the first worker of a run makes it for the others.
    ours, base = Path(os.environ["PREFECT_HOME"], "server"), tmp_path_factory.getbasetemp()
    common = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "blank"
    with ExitStack() as stack:
        with FileLock(f"{common}.lock"):
            copy_blank_database(common, ours)
            stack.enter_context(prefect_server())
            copy_blank_database(ours, common)
        api = get_current_settings().api
        yield {"PREFECT_API_URL": api.url, "PREFECT_API_AUTH_STRING": api.auth_string.get_secret_value()}


@pytest.fixture(scope="session")
def one_run(server, tmp_path_factory):
    """An output folder with a single finished run, to copy and examine."""
    from rtbmi.flows import run_study

    folder = tmp_path_factory.mktemp("one-run")
    return run_study(write_study(folder), folder / "out")


@pytest.fixture
def no_pdf(monkeypatch):
    """For tests of many runs that never open the report, which is most of a run's time."""
    monkeypatch.setattr("rtbmi.tlf.deliverables.make_report", lambda *arguments: None)
    monkeypatch.setattr("rtbmi.tlf.deliverables.render_pdf", lambda *arguments: b"")


@pytest.fixture
def home(server, tmp_path, monkeypatch):
    """An empty cache."""
    monkeypatch.setenv("RTBMI_HOME", str(tmp_path / "home"))
    return tmp_path / "home"


@pytest.fixture
def run(home, tmp_path):
    return lambda *arguments, **keys: flows.run_study(write_study(tmp_path, *arguments, **keys), tmp_path / "out")


@pytest.fixture
def own_home(server, tmp_path, monkeypatch):
    """For a command that starts its own server: empty but for the blank database, which is slow to make."""
    copy_blank_database(Path(os.environ["PREFECT_HOME"], "server"), tmp_path / "home" / "server")
    monkeypatch.setenv("RTBMI_HOME", str(tmp_path / "home"))
    return tmp_path / "home"
