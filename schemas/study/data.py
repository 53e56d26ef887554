"""These keys say where a study's data are, how they are written, and what their columns are called."""

import os
from pathlib import PurePath
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from rtbmi.schemas import limits
from rtbmi.schemas.fields import Label, Name, Settings, distinct_keys


def _is_encoding(name: str) -> str:
    try:
        "".encode(name)
    except LookupError:
        raise ValueError(f'"{name}" is not an encoding, as "shift_jis", "gbk" and "cp1252" are') from None
    return name


class Database(Settings):
    url_env: Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")]
    table: Name | None = None
    query: Name | None = None

    @model_validator(mode="after")
    def _table_or_query(self) -> Self:
        if (self.table is None) == (self.query is None):
            raise ValueError("give either table or query")
        return self


class Form(Settings):
    """These keys say how data are written, where that cannot be told from them."""

    encoding: Annotated[str, AfterValidator(_is_encoding)] | None = None
    delimiter: Annotated[str, Field(pattern=r'^[^"\r\n]$')] | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None


class File(Form):
    path: Name
    sheet: Label | None = None


def _kind_of_source(value: object) -> str:
    if isinstance(value, dict):
        return "<database>" if value.keys() & Database.model_fields else "<file>"
    return "<database>" if isinstance(value, Database) else "<file>" if isinstance(value, File) else "<path>"


Source = Annotated[
    Annotated[
        Name, BeforeValidator(lambda path: os.fspath(path) if isinstance(path, PurePath) else path), Tag("<path>")
    ]
    | Annotated[File, Tag("<file>")]
    | Annotated[Database, Tag("<database>")],
    Discriminator(_kind_of_source),
]


class Data(Form):
    bds: Source | None = None
    adsl: Source | None = None
    datasets: Annotated[dict[Name, Source], AfterValidator(distinct_keys), Field(max_length=limits.LISTED)] = {}


def role_of(dataset: str | None) -> str:
    """Return the key under which a run knows the data that an analysis's `dataset` names. ADSL's is "adsl".

    It is the key's path within [data], so that no name of the user's can be taken for "bds" or "adsl".
    """
    return "bds" if dataset is None else f"datasets.{dataset.strip().casefold()}"


class Columns(Settings):
    subject: Name = "USUBJID"
    arm: Name | None = None  # TRT01P, else TRTP
    visit: Name = "AVISIT"
    value: Name = "AVAL"
    baseline: Name = "BASE"
    parameter: Name = "PARAMCD"
    date: Name = "ADT"
