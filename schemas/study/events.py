"""An analysis's `events` hold one kind of intercurrent event, or a list of several."""

from typing import Annotated, Any, Literal, NamedTuple

from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from rtbmi.schemas import limits
from rtbmi.schemas.fields import (
    Count,
    Label,
    Labels,
    Name,
    Settings,
    distinct,
    distinct_keys,
    one_or_several,
    refuse_inner_settings,
)
from rtbmi.schemas.spelling import match_key

Role = Literal["treatment-end", "rescue", "death", "other"]


class Reading(NamedTuple):
    """This says how a kind of event is taken. `versions.py` works it out from the `role`, or else guesses it."""

    role: Role = "treatment-end"
    # Only the subjects who had the event have its date, where completers too have a last dose. None: the data tell.
    is_occasional: bool | None = False
    has_donors: bool = True  # the retrieved dropouts are the subjects who have an endpoint after this kind
    donors_in_doubt: bool = False
    may_be_any_kind: bool = True  # so its `reason` may be a flag, whose "N" is no event
    is_guessed: bool = False


class Events(Settings):
    """These keys describe one kind of event, such as the end of treatment."""

    name: Name | None = None
    role: Role | None = None
    reason: Name | None = None
    strategy: Name | None = None
    strategies: Annotated[dict[Label, Name], AfterValidator(distinct_keys)] = {}
    date: Name | None = None
    grace_days: Annotated[Count, Field(ge=0, le=36_500)] = 0
    after: Literal["keep", "discard"] = "keep"
    no_event: Labels = ("COMPLETED",)
    fallback: Name | None = None
    fallback_in: Literal["each-arm", "all-arms"] = "each-arm"
    fewest_retrieved: Annotated[Count, Field(ge=0)] = 0
    last_on_treatment: Annotated[bool, Field(strict=True)] = False
    reading: Annotated[Reading, Field(exclude=True)] = Reading()  # not a key

    @model_validator(mode="before")
    @classmethod
    def _only_keys(cls, keys: Any) -> Any:
        if isinstance(keys, dict):
            refuse_inner_settings(cls, keys)
        return keys

    @property
    def own_strategy(self) -> str | None:
        """Return the strategy of subjects whose reason has none. In `strategies`, the kind's name stands for them."""
        by_name = (name for reason, name in self.strategies.items() if self.is_named(reason))
        return next(by_name, self.strategy)

    @property
    def named_strategies(self) -> list[str]:
        return [name for name in (*self.strategies.values(), self.strategy) if name]

    def is_named(self, text: str) -> bool:
        return bool(self.name) and match_key(self.name) == match_key(text)


def _each_named(kinds: tuple[Events, ...]) -> tuple[Events, ...]:
    if not all(kind.name for kind in kinds):
        raise ValueError("in a list, each kind of event needs a name")
    distinct(tuple(str(kind.name) for kind in kinds))
    return kinds


KindsOfEvent = Annotated[
    Annotated[Events, Tag("<one>")]
    | Annotated[tuple[Events, ...], Field(max_length=limits.LISTED), AfterValidator(_each_named), Tag("<several>")],
    Discriminator(one_or_several),
]


class WithEvents(Settings):
    """Events decide both which values an analysis uses and what it does with them."""

    events: KindsOfEvent | None = None

    @property
    def event_kinds(self) -> tuple[Events, ...]:
        return (self.events,) if isinstance(self.events, Events) else self.events or ()

    @property
    def donor_kind(self) -> Events:
        """Return the end of treatment, which has the keys about retrieved dropouts, or else a kind with no keys."""
        return next((kind for kind in self.event_kinds if kind.reading.has_donors), Events())

    @property
    def event_strategies(self) -> list[str]:
        return [name for kind in self.event_kinds for name in (*kind.named_strategies, kind.fallback) if name]
