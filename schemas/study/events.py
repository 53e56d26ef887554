"""An analysis's `events` hold one kind of intercurrent event, or a list of several."""

from typing import Annotated, Literal, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from rtbmi.schemas import limits
from rtbmi.schemas.fields import (
    Count,
    Label,
    Labels,
    Name,
    Names,
    Settings,
    WithInnerSettings,
    as_label,
    distinct,
    distinct_keys,
    one_or_several,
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


def _as_pools(given: object) -> object:
    """Return `pooled_arms` as true or as a list of pools, where a plain list of arms is one pool."""
    if given is True:
        return given
    if given is False:
        return ()
    if not isinstance(given, list | tuple):
        raise ValueError('write true for all arms, a list of arms such as ["Low", "High"], or a list of such lists')
    are_lists = [isinstance(each, list | tuple) for each in given]
    if any(are_lists) and not all(are_lists):
        raise ValueError("write either a list of arms, or a list of such lists; an arm that is left out keeps its own")
    pools = given if all(are_lists) else [given]
    if any(len(pool) < 2 for pool in pools):
        raise ValueError("a pool needs at least two arms; an arm that is left out keeps its own donors")
    if not all(isinstance(as_label(arm), str) for pool in pools for arm in pool):
        raise ValueError("give each arm by its name")
    distinct(tuple(str(arm) for pool in pools for arm in pool))
    return pools


class Donors(Settings):
    """These keys say which retrieved dropouts a subject is imputed from, and by what regression."""

    covariates: Names | None = None
    factors: Names | None = None
    pooled_arms: Annotated[Literal[True] | tuple[Labels, ...], BeforeValidator(_as_pools)] = ()
    stopped_by: Annotated[Labels, Field(max_length=limits.VISITS)] = ()

    @model_validator(mode="after")
    def _terms_are_distinct(self) -> Self:
        distinct((self.covariates or ()) + (self.factors or ()))
        return self

    @property
    def has_own_terms(self) -> bool:
        """Tell whether the two lists stand in place of all the imputation model's terms. Stating either does that."""
        return self.covariates is not None or self.factors is not None

    def __bool__(self) -> bool:
        """Tell whether any key changes anything."""
        return bool(self.has_own_terms or self.pooled_arms or self.stopped_by)


class Events(WithInnerSettings):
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
    donors: Donors = Donors()
    reading: Annotated[Reading, Field(exclude=True)] = Reading()  # not a key

    @property
    def own_strategy(self) -> str | None:
        """Return the strategy of subjects whose reason has none. In `strategies`, the kind's name stands for them."""
        by_name = (name for reason, name in self.strategies.items() if self.is_named(reason))
        return next(by_name, self.strategy)

    @property
    def named_strategies(self) -> list[str]:
        return [name for name in (*self.strategies.values(), self.strategy) if name]

    @property
    def counts_from_the_start(self) -> bool:
        """Tell whether the day on which a missed visit was due is counted from the start of treatment."""
        return self.reading.may_be_any_kind or bool(self.donors.stopped_by)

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
