"""`FORMATS` lists the file formats that can be read. To add one, write its reader beside this file, and list it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import BinaryIO

from rtbmi.sources.raw_table import RawTable, ReadRequest
from rtbmi.sources.readers.formats.dataset_json import read_dataset_json
from rtbmi.sources.readers.formats.delimited import read_delimited
from rtbmi.sources.readers.formats.parquet import read_parquet
from rtbmi.sources.readers.formats.rds import read_rds
from rtbmi.sources.readers.formats.sas7bdat import read_sas7bdat
from rtbmi.sources.readers.formats.xlsx import read_xlsx
from rtbmi.sources.readers.formats.xpt import read_xpt


@dataclass(frozen=True)
class FileFormat:
    extensions: tuple[str, ...]  # in lower case
    read: Callable[[ReadRequest, BinaryIO], RawTable]  # is given a stream that can seek, already decompressed
    is_plain_text: bool = False  # so an unfinished last line is the only sign that a file was cut short
    may_be_bare_zlib: bool = False  # compressed with no header, which is tried only where a format allows it


FORMATS = [
    FileFormat((".csv", ".psv", ".tab", ".tsv", ".txt"), read_delimited, is_plain_text=True),
    FileFormat((".dsjc",), read_dataset_json, may_be_bare_zlib=True),
    FileFormat((".json", ".jsonl", ".ndjson"), read_dataset_json),
    FileFormat((".parquet",), read_parquet),
    FileFormat((".rda", ".rdata", ".rds"), read_rds),
    FileFormat((".sas7bdat",), read_sas7bdat),
    FileFormat((".xlsx",), read_xlsx),
    FileFormat((".xpt",), read_xpt),
]
