"""A trial that is under way, and blinded studies of it."""

from rtbmi.demos.growing import as_of
from trials import toml

ARMS = {"Placebo": 1, "Drug 5 mg": 1, "Drug 10 mg": 1}
VISITS = ["Week 4", "Week 12", "Week 18", "Week 26"]
EVENTS = {"reason": "DCTREAS", "date": "TRTEDT", "grace_days": 7}
EARLY, MIDWAY, LATER, FINAL = "2025-04-01", "2025-12-01", "2026-03-01", "2027-01-01"


def cut(day=MIDWAY, with_arms=True):
    """The keywords of `rtbmi.analyze` for the data of that day."""
    tables = as_of(day, with_arms)
    return {"bds": tables["adlb"].copy(), "adsl": tables["adsl"].copy()}


def blinded(*others, top=None, blind=True, **keys):
    analysis = {
        **{"id": "a", "visits": VISITS, "reference": "Placebo", "better": "lower", "not_yet_due": "exclude"},
        **{"events": EVENTS, "inference": ["rubin"], "imputations": 5, **keys},
    }
    heading = {"id": "TEST", "arms": ARMS, "blind": blind}
    return {"version": 3, "study": heading, "analysis": [analysis, *others], **(top or {})}


def write(folder, keys, data):
    """The study file's path, with the data beside it."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in data.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    (folder / "study.toml").write_text(toml({"data": {name: f"{name}.csv" for name in data}, **keys}), "utf-8")
    return folder / "study.toml"


def table_of(results, name):
    """One of the tables in monitoring.csv."""
    return results.monitoring[results.monitoring["table"] == name].dropna(axis=1, how="all")
