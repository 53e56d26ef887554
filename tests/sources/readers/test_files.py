"""Opening a data file."""

import threading
import time

import pytest

from rtbmi.sources.raw_table import ReadRequest
from rtbmi.sources.readers.files import read_file
from trials import write_study


def test_a_file_that_is_still_growing_is_not_read(tmp_path):
    write_study(tmp_path)
    done = threading.Event()

    def export():
        with (tmp_path / "bds.csv").open("ab", buffering=0) as file:
            while not done.is_set():
                file.write(b"\n")
                time.sleep(0.01)

    threading.Thread(target=export).start()
    try:
        with pytest.raises(OSError, match="still being written"):
            read_file(ReadRequest("file"), tmp_path / "bds.csv", settle=1)
    finally:
        done.set()
