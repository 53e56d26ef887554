"""Trials from the benchmarks' worlds, analysed as a user would, and remedies followed to the letter."""

import re
import tomllib

import numpy as np
from worlds import as_adam, draw, study

import rtbmi

EVENTS = {"reason": "DCTREAS", "date": "TRTEDT", "grace_days": 7}
QUICK = {"imputations": 10, "resamples": 60}
EXACT = {"estimator": "conditional-mean", "inference": ["jackknife"]}


def trial_of(world, not_yet_due=0.0):
    """What was drawn, and its BDS and ADSL."""
    rng = np.random.default_rng(0)
    drawn = draw(world, rng)
    return drawn, as_adam(drawn, rng, not_yet_due)


def analysed(data, version=3, **keys):
    return rtbmi.analyze(study(version, **QUICK | keys), *data)


def row_of(results, quantity="difference", arm="Drug"):
    """At the endpoint, under the primary inference."""
    table = results.table
    (row,) = table.query("visit == 'Week 12' and quantity == @quantity and arm == @arm and primary").itertuples()
    return row


def warnings_of(results):
    return [finding for finding in results.findings if finding.severity == "warning"]


def caution_on(results, key):
    """The only caution about that key, or None."""
    found = [finding for finding in results.cautions["a"] if re.search(rf"key {key}(,|$)", finding.place)]
    assert len(found) <= 1, found
    return found[0] if found else None


def keys_in(remedy):
    """Each `key = value` of its first sentence that has any."""
    setting = r'(\w+) = (\{.*?\}|\[.*?\]|"[^"]*"|[\d.]*\d)'
    sentence = next(each for each in re.split(r"(?<=\.) ", remedy) if re.search(setting, each))
    return tomllib.loads("\n".join(f"{key} = {value}" for key, value in re.findall(setting, sentence)))
