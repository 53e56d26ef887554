"""`rtbmi lock` records a study's plan in the ledger, so that every later run shows how it deviates."""

from pathlib import Path

from rtbmi.audit.plan_lock import lock_plan, locked_plan
from rtbmi.audit.run_folder import RunAttempt
from rtbmi.flows.findings import show_findings
from rtbmi.sources.blinding import check_blinded_study
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.without_data import check_without_data
from rtbmi.terminal import answer, say
from rtbmi.tlf.overview.deviations import NOT_PROVED, deviation_phrases, lock_sentences


def lock(study: Path, out: Path) -> None:
    """Lock the plan, and print its hash. No data are read, since there may be none yet."""
    attempt = RunAttempt(out.absolute(), "lock", study.name)
    file = attempt.of(load_study(study))
    check_blinded_study(file)
    # A lock uses no arms, so it does not matter here if the file lists none.
    show_findings(finding for finding in check_without_data(file) if finding.place != "key study.arms")
    lock_plan(attempt, file)

    locked = locked_plan(attempt.out, file)
    assert locked  # as it has just been entered
    for sentence in lock_sentences(locked):
        say(sentence)
    for phrase in deviation_phrases(locked.locks[-1].changes):
        say(f"Changed since the lock before: {phrase}")
    say(f"Runs into {attempt.out} will list their deviations from it. {NOT_PROVED}")
    answer(locked.locks[-1].plan_sha256)
