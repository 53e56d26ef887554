"""While a study is blinded, its subjects get dummy arms and its results state no conclusion. See docs/blinded.md."""

import hashlib
import re
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache
from itertools import accumulate

import pandas as pd

from rtbmi.methods.diagnostics.dropout import UNEQUAL_DROPOUT
from rtbmi.methods.result import Result, TippingTables
from rtbmi.schemas.results import BLINDED
from rtbmi.schemas.spelling import match_key

# --- Dummy arms. Stored runs depend on every detail of this, so it never changes.

BLOCK = 12  # It divides exactly in the ratios 1:1, 1:2, 1:3, 1:1:1, 1:1:2 and 1:1:1:1.
_LAST_NUMBER = re.compile(r"(.*?)([0-9]{1,15})([^0-9]*)", re.DOTALL)


def dummy_arms(subjects: Iterable[str], shares: Mapping[str, float]) -> list[str]:
    """Return an arm for each subject, from the identifier alone, so that no other subject's enrolment can change it.

    This imitates permuted blocks. Twelve identifiers that differ only in consecutive last numbers are a block, which
    hashes put in order. The subject of rank r gets u = (r + v) / 12, where v is a hash of the block in [0, 1), so u is
    uniform. The arms divide [0, 1) by their shares, in alphabetical order, and the subject gets the arm that holds u.
    """
    arms = sorted(shares, key=match_key)
    ends = [total / sum(shares.values()) for total in accumulate(shares[arm] for arm in arms)]

    @cache
    def positions(*block: object) -> list[float]:
        order = sorted(range(BLOCK), key=lambda place: _uniform(*block, place))
        return [(order.index(place) + _uniform(*block)) / BLOCK for place in range(BLOCK)]

    def arm_of(subject: str) -> str:
        found = _LAST_NUMBER.fullmatch(subject.casefold())
        before, digits, after = found.groups() if found else (subject.casefold(), "1", "")
        block, place = divmod(int(digits) - 1, BLOCK)  # Subjects are mostly numbered from 1.
        return arms[bisect_right(ends[:-1], positions(before, block, after)[place])]

    return list(map(arm_of, subjects))


def _uniform(*parts: object) -> float:
    """Return a number in [0, 1) that is fixed by these parts, and is otherwise as good as random."""
    digest = hashlib.sha256("\n".join(map(str, parts)).encode(errors="replace")).digest()
    return int.from_bytes(digest[:6]) / 2**48


# --- Results of dummy arms


def without_conclusions(result: Result) -> Result:
    """Return the result with its numbers, but with no conclusion, and no caution that would tell of one."""
    tipping = result.tipping
    if tipping:  # A tipping point is where a conclusion is lost, so there is none.
        tipping = TippingTables(_unconcluded(tipping.grid), tipping.points.assign(delta=float("nan")))
    return replace(
        result,
        table=_unconcluded(result.table),
        subgroups=None if result.subgroups is None else _unconcluded(result.subgroups),
        tipping=tipping,
        findings=tuple(finding for finding in result.findings if UNEQUAL_DROPOUT not in finding.caution),
    )


def _unconcluded(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(conclusion=float("nan"))


NO_DECISION = "blinded"


def without_decisions(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Return a study's result tables, by file name, with no verdict of any kind, and marked as of dummy arms."""
    undecided = {
        "tipping.csv": tables["tipping.csv"].assign(holds=float("nan")),
        # The level at which a hypothesis was last tested would show which others were rejected.
        "testing.csv": tables["testing.csv"].assign(rejected=False, alpha=float("nan"), decision=NO_DECISION),
    }
    return {name: marked(table) for name, table in {**tables, **undecided}.items()}


def marked(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with a last column that says that the arms are dummies, so that no row can be taken for real."""
    return table.assign(**{BLINDED: "dummy arms"})
