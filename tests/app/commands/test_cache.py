"""`rtbmi cache`."""

import os
import time

from cli import computed, in_process
from rtbmi import flows
from trials import write_study


def test_showing_and_pruning_the_cache(home, no_pdf, tmp_path):
    study, out = write_study(tmp_path), tmp_path / "out"
    flows.run_study(study, out)
    for path in (home / "cache").iterdir():
        os.utime(path, (0, time.time() - 40 * 86_400))
    # It uses all but the old pooling, its plan, the report and the mark that the old settings have run.
    flows.run_study(write_study(tmp_path, alpha=0.1), out)
    assert "Removed 4 entries" in in_process("cache", "--prune").stdout
    assert computed(flows.run_study(study, out)) == []
    assert ": 0 entries, 0.0 MB" in in_process("cache", "--prune", "--days", "0").stdout
