"""An analysis's `events`: one kind of intercurrent event, or a list of several."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Discriminator, Field, Tag

from rtbmi.schemas import limits
from rtbmi.schemas.fields import Count, Label, Labels, Name, Section, distinct, distinct_keys, one_or_several
from rtbmi.schemas.spelling import match_key


class Events(Section):
    """One kind of event, such as the end of treatment."""

    name: Name | None = None
    reason: Name | None = None
    strategy: Name | None = None
    strategies: Annotated[dict[Label, Name], AfterValidator(distinct_keys)] = {}
    date: Name | None = None
    grace_days: Annotated[Count, Field(ge=0, le=36_500)] = 0
    after: Literal["keep", "discard"] = "keep"
    no_event: Labels = ("COMPLETED",)
    fallback: Name | None = None
    fewest_retrieved: Annotated[Count, Field(ge=0)] = 0
    last_on_treatment: Annotated[bool, Field(strict=True)] = False

    @property
    def own_strategy(self) -> str | None:
        """For the kind's subjects whose reason has none. In `strategies`, its name may stand for them all."""
        by_name = (name for reason, name in self.strategies.items() if self.is_named(reason))
        return next(by_name, self.strategy)

    @property
    def named_strategies(self) -> list[str]:
        return [name for name in (*self.strategies.values(), self.strategy) if name]

    @property
    def may_be_any_kind(self) -> bool:
        """Such as rescue or death. A table with no `name`, `strategy` or "worst" is read as the end of treatment."""
        return bool(self.name or self.strategy) or "worst" in self.strategies.values()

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


class WithEvents(Section):
    """Events decide both which values an analysis uses and what it does with them."""

    events: KindsOfEvent | None = None

    @property
    def event_kinds(self) -> tuple[Events, ...]:
        return (self.events,) if isinstance(self.events, Events) else self.events or ()

    @property
    def event_strategies(self) -> list[str]:
        """All that the events name."""
        return [name for kind in self.event_kinds for name in (*kind.named_strategies, kind.fallback) if name]
