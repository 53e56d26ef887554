"""An analysis's `mmrm` table lists the covariance structures to try, and the terms with an effect at each visit."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from rtbmi.schemas.fields import Names, Settings, as_tuple, distinct
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Method

StructureName = Literal["us", "toeph", "ar1h", "csh", "toep", "ar1", "cs"]


class Mmrm(Settings):
    covariance: Annotated[
        tuple[StructureName, ...], BeforeValidator(as_tuple), AfterValidator(distinct), Field(min_length=1)
    ] = ("us",)
    by_visit: Names = ("baseline",)


class MmrmKeys(Settings):
    mmrm: Mmrm = Mmrm()


def mmrm_of(method: Method) -> Mmrm:
    settings: Mmrm = method.own_key("mmrm")
    return settings


def is_mmrm(method: Method) -> bool:
    return method.estimator == "mmrm"


def is_by_visit(name: str, method: Method) -> bool:
    return match_key(name) in map(match_key, mmrm_of(method).by_visit)
