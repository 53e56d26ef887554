"""These are the kinds of value that study and design files hold."""

from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator
from pydantic.fields import FieldInfo

from rtbmi.schemas import limits


def as_label(value: object) -> object:
    """Return a number as text, since visits, arms and codes may be written as numbers."""
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


def as_tuple(value: object) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, list | tuple) else (value,)


def distinct(values: tuple[str, ...]) -> tuple[str, ...]:
    seen = set()
    for value in values:
        if value.strip().casefold() in seen:
            raise ValueError(f'"{value}" is listed twice')
        seen.add(value.strip().casefold())
    return values


def distinct_keys(table: dict[str, Any]) -> dict[str, Any]:
    distinct(tuple(table))
    return table


def one_or_several(value: object) -> str:
    """Return the tag of the form that a key has, where it may hold a table or a list of them."""
    return "<several>" if isinstance(value, list | tuple) else "<one>"


Name = Annotated[str, Field(min_length=1)]
Label = Annotated[str, BeforeValidator(as_label)]
Names = Annotated[tuple[Name, ...], BeforeValidator(as_tuple), AfterValidator(distinct)]
Labels = Annotated[tuple[Label, ...], BeforeValidator(as_tuple), AfterValidator(distinct)]
Count = Annotated[int, Field(strict=True)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-limits.MAGNITUDE, le=limits.MAGNITUDE)]


class Settings(BaseModel):
    """A table of a study or design file cannot be changed, and refuses a key that it does not declare."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    @classmethod
    def key_fields(cls) -> dict[str, FieldInfo]:
        """Return the definition of each key that a user may write in this table."""
        return {key: field for key, field in cls.model_fields.items() if not field.exclude}


def refuse_inner_settings(section: type[Settings], keys: dict[str, Any]) -> None:
    """Refuse a field that manifests leave out, which is worked out when the file is loaded and is no key of it."""
    for name, field in section.model_fields.items():
        if field.exclude and name in keys:
            raise ValueError(f'"{name}" is not a key')


class WithInnerSettings(Settings):
    """Such a table also has fields that are no keys, and refuses a file that sets one."""

    @model_validator(mode="before")
    @classmethod
    def _only_keys(cls, keys: Any) -> Any:
        if isinstance(keys, dict):
            refuse_inner_settings(cls, keys)
        return keys
