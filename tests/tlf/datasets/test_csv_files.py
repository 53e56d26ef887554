"""The CSV files of a run."""

import pandas as pd

from rtbmi.tlf.datasets.csv_files import csv_bytes, read_results


def test_guarded_text_reads_back_as_it_was(tmp_path):
    table = pd.DataFrame({"arm": ["=A1", "'=A1", "'plain", "-5", "-5 mg", "NA", "07"], "estimate": -1.5})
    (tmp_path / "a.csv").write_bytes(csv_bytes(table))
    pd.testing.assert_frame_equal(read_results(tmp_path / "a.csv"), table)
