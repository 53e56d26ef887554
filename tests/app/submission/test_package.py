"""`rtbmi package`: what the folder holds, and when it is refused."""

import hashlib
import re
import shutil
import stat
from dataclasses import replace
from io import BytesIO
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cli import in_process, manifest, runs_in
from define_reader import check_define
from no_pdf import without_pdf
from packages import (
    DRAWN,
    END,
    assert_passes,
    check,
    figures_not_checked,
    needs_r,
    package,
    with_fewer_draws,
    write_plan,
)
from rtbmi import InputError, flows
from rtbmi.audit import ledger
from rtbmi.commands.package import open_submission
from rtbmi.sources.machine.system import WINDOWS
from rtbmi.submission.contents import adam_folder
from rtbmi.submission.guide import reviewers_guide
from rtbmi.submission.xpt_limits import xpt_names
from trials import bds_trial, design, write_study

FORMATS = Path(__file__).parents[2] / "audit" / "formats"
ANALYSES = {
    "main": {**DRAWN, "imputations": 5, "factors": ["SEX"], "seed": 77, "tipping": {"High": [0, 1, 1]}},
    "mixed": {"estimator": "mmrm", "events": [{**END, "after": "discard"}]},
}


def read(adam, name):
    return pyreadstat.read_xport(adam / "datasets" / f"{name}.xpt")[0]


def guide_of(adam):
    return text_of((adam / "datasets/adrg.docx").read_bytes())


def text_of(content):
    document = docx.Document(BytesIO(content))
    rows = [" | ".join(cell.text for cell in row.cells) for table in document.tables for row in table.rows]
    return "\n".join([*(paragraph.text for paragraph in document.paragraphs), *rows])


@pytest.fixture(scope="module")
def study(server, tmp_path_factory):
    """A study's folder, whose plan was locked, changed, run, and locked again before its second run."""
    folder = tmp_path_factory.mktemp("study")
    file = write_plan(folder, {**ANALYSES, "main": {**ANALYSES["main"], "seed": 76}})
    in_process("lock", file, "--out", folder / "out")
    with without_pdf():
        flows.run_study(write_plan(folder, ANALYSES, output={"imputed": ["xpt"]}), folder / "out")
    in_process("lock", write_plan(folder, ANALYSES), "--out", folder / "out")
    flows.run_study(file, folder / "out")
    return folder


@pytest.fixture(scope="module")
def adam(study, tmp_path_factory):
    """The package of a copy of the second run, which has no data, ledger or imputed files beside it."""
    folder = tmp_path_factory.mktemp("alone")
    return package(shutil.copytree(runs_in(study / "out")[-1], folder / "run"), folder / "sequence")


def test_the_files_have_ectd_names_and_checksums(adam):
    assert adam.parts[-6:] == ("sequence", "m5", "datasets", "test", "analysis", "adam")
    files = {path.relative_to(adam).as_posix() for path in adam.rglob("*") if path.is_file()}
    datasets = ("adsl.xpt", "adqs.xpt", "adob1.xpt", "admi1.xpt", "adob2.xpt", "define.xml", "define.xsl", "adrg.docx")
    results = ("results", "findings", "deviations", "tipping", "tipping-points")
    assert files == {
        *(f"datasets/{name}" for name in (*datasets, "report.pdf")),
        *(f"programs/{name}.csv" for name in results),
        *(f"programs/{name}.txt" for name in ("study-toml", "environment", "checksums-sha256", "checksums-md5")),
        "programs/check.r",
    }
    for kind in ("sha256", "md5"):
        lines = (adam / f"programs/checksums-{kind}.txt").read_text().splitlines()
        listed = {(adam / "programs" / name).resolve(): digest for digest, name in map(str.split, lines)}
        others = [(adam / name).resolve() for name in files if "checksums" not in name]
        assert listed == {path: hashlib.new(kind, path.read_bytes()).hexdigest() for path in others}
    assert WINDOWS or {stat.S_IMODE(path.stat().st_mode) for path in adam.parents[4].glob("**/*")} == {0o700, 0o600}
    check_define(adam)


def test_the_runs_own_files_are_copied_and_its_environment_is_named(adam, study):
    run = runs_in(study / "out")[-1]
    copies = {"datasets/report.pdf": "report.pdf", "programs/study-toml.txt": "study.toml"}
    for copy, original in {**copies, "programs/results.csv": "results.csv"}.items():
        assert (adam / copy).read_bytes() == (run / original).read_bytes()
    environment = (adam / "programs/environment.txt").read_text()
    assert f"\nnumpy=={np.__version__}\n" in environment
    assert run.name in environment
    assert manifest(run)["versions"]["rtbmi code"] in environment
    assert not [path for path in adam.rglob("*.*") if str(study).encode() in path.read_bytes()]


def test_the_imputed_data_are_those_that_a_run_exports(adam, study):
    exporting, packaged = runs_in(study / "out")
    assert not (packaged / "adam").exists()
    pd.testing.assert_frame_equal(read(adam, "admi1"), pyreadstat.read_xport(exporting / "adam/admi1.xpt")[0])


def test_the_inputs_are_typed_and_as_analysed(adam, study):
    source = pd.read_csv(study / "adqs.csv", parse_dates=["ADT"]).query("PARAMCD == 'SCORE'").reset_index(drop=True)
    packaged = read(adam, "adqs").astype({"ADT": source["ADT"].dtype})
    pd.testing.assert_frame_equal(packaged[source.columns], source)

    subjects = pd.read_csv(study / "adsl.csv", parse_dates=["TRTEDT"]).query("ITTFL == 'Y'")
    rows = source.merge(subjects, on="USUBJID")
    is_late = ((rows["ADT"] - rows["TRTEDT"]).dt.days > END["grace_days"]) & rows["AVAL"].notna()
    kept, discarded = read(adam, "adob1"), read(adam, "adob2")
    assert is_late.any()
    assert list(kept["POST1FL"] == "Y") == list(is_late)
    np.testing.assert_array_equal(kept["AVAL"], rows["AVAL"])
    np.testing.assert_array_equal(discarded["AVAL"], rows["AVAL"].mask(is_late))
    assert set(kept["STRATEGY"][kept["AVAL"].isna()]) == {"MAR", "RTB"}


def test_the_guide_has_each_section_with_the_runs_facts(adam, study):
    text, observed = guide_of(adam), read(adam, "adob1")
    returned = observed[observed["STRATEGY"] == "RTB"]
    assert "main | ADSL and ADQS | 144 with ITTFL = Y | ADOB1 | ADMI1" in text
    assert f"| Return to baseline | {(returned['AVISIT'] == 'Week 3').sum()} | {len(returned)}" in text
    assert "main | 77 | 5 | 0\nmixed | Nothing is drawn | 0 | 0" in text
    assert "method of Qu and Dai" in text
    assert "with the packages haven and mmrm" in text
    findings = pd.read_csv(runs_in(study / "out")[-1] / "findings.csv")
    assert len(findings)
    assert all(problem in text for problem in findings["problem"])


def test_locking_again_hides_no_deviation_from_the_guide(adam):
    assert len(pd.read_csv(adam / "programs/deviations.csv")) == 0
    assert '1 deviation from the last lock before unblinding: seed in "main" was 76 and is now 77.' in guide_of(adam)


def test_a_run_that_kept_no_history_of_its_locks_is_not_said_to_have_none(study):
    submission = open_submission(runs_in(study / "out")[0])
    earlier = {key: value for key, value in submission.manifest.items() if key != "lock_history"}
    text = text_of(reviewers_guide(replace(submission, manifest=earlier)))
    assert "2 deviations from the last lock. The report's table of the locks says whether" in text
    assert "main | seed | 76 | 77" in text


def test_over_the_row_limit_the_rest_is_still_given(study, monkeypatch, tmp_path):
    monkeypatch.setattr("rtbmi.schemas.limits.EXPORTED_ROWS", 144 * 3 * 5 - 1)
    done = in_process("package", runs_in(study / "out")[-1], "--out", tmp_path)
    adam, said = Path(done.stdout.strip()), 'The 5 imputations of the analysis "main" would have 2,160 rows'
    assert f"warning: admi1.xpt: {said}" in done.stderr
    assert said in guide_of(adam)
    assert {path.stem for path in adam.glob("datasets/*.xpt")} == {"adsl", "adqs", "adob1", "adob2"}
    check_define(adam)

    needs_r("mmrm")
    checked = check(adam)
    assert_passes(checked)
    assert "the imputed data, which have too many rows" in checked.stdout
    assert figures_not_checked(checked)["main", "rubin", "difference"] == "df, lower, upper, p_value, mc_error"


def test_another_sequences_files_are_kept_and_a_package_is_never_overwritten(one_run, tmp_path):
    other = tmp_path / "m5/datasets/test/tabulations/dm.xpt"
    other.parent.mkdir(parents=True)
    other.write_text("theirs")
    adam = package(one_run, tmp_path)
    assert sorted(path.name for path in other.parents[1].iterdir()) == ["analysis", "tabulations"]
    with pytest.raises(InputError, match="never overwritten"):
        package(one_run, tmp_path)
    assert (adam / "programs/check.r").exists()
    with pytest.raises(InputError, match=r"dm\.xpt: It is not a folder"):
        package(one_run, other)
    with pytest.raises(InputError, match="within the run folder"):
        package(one_run, one_run / "package")


@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failure_leaves_nothing(one_run, monkeypatch, tmp_path, error):
    def fail(submission):
        assert list(tmp_path.rglob("admi1.xpt"))
        assert not (tmp_path / "new").exists()
        raise error

    monkeypatch.setattr("rtbmi.submission.contents.check_program", fail)
    if isinstance(error, OSError):
        with pytest.raises(InputError, match=r"cannot be written \(No space left on device\)\. Free some space"):
            package(one_run, tmp_path / "new/sequence")
    else:
        assert in_process("package", one_run, "--out", tmp_path / "new/sequence").returncode == 130
    assert list(tmp_path.iterdir()) == []


def test_a_run_that_does_not_verify_or_reproduce_is_refused(one_run, monkeypatch, tmp_path):
    run = shutil.copytree(one_run.parent, tmp_path / "out") / one_run.name
    (run.parent / ledger.LEDGER).write_text((run.parent / ledger.LEDGER).read_text().replace("completed", "complete"))
    with pytest.raises(InputError, match=r"ledger\.jsonl.*Only a run that verifies"):
        package(run, tmp_path / "package")
    (run / "results.csv").write_text("")
    with pytest.raises(InputError, match=r"results\.csv: changed"):
        package(run, tmp_path / "package")

    monkeypatch.setattr("rtbmi.methods.impute.follow_strategies", lambda plan, models, mar, *_: list(mar))
    with pytest.raises(InputError, match="do not come out again"):
        package(one_run, tmp_path / "package")
    assert not (tmp_path / "package").exists()


@pytest.mark.slow
@pytest.mark.parametrize("run", sorted(FORMATS.glob("*/*/*/manifest.json")), ids=lambda path: path.parts[-4])
def test_a_run_of_each_format_is_packaged_unless_it_is_blinded_or_partial(run, tmp_path):
    facts = manifest(run.parent)
    if facts["settings"]["study"].get("blind") or "only" in facts:
        with pytest.raises(InputError, match=r"This run is blinded|This is a partial run"):
            package(run.parent, tmp_path / "package")
        assert list(tmp_path.iterdir()) == []
    else:
        adam = package(run.parent, tmp_path)
        check_define(adam)
        assert "No plan was locked" in guide_of(adam)
        needs_r("mmrm")
        assert_passes(check(with_fewer_draws(adam)))


def test_a_partial_run_and_a_simulation_are_refused(study, home, no_pdf, tmp_path):
    partial = flows.run_study(study / "study.toml", tmp_path / "out", only=["mixed"])
    with pytest.raises(InputError, match=r"This is a partial run.*without --only"):
        package(partial, tmp_path / "package")
    simulation = flows.simulate_design(design(tmp_path / "design.toml"), 2, tmp_path / "out")
    with pytest.raises(InputError, match="This is a simulation"):
        package(simulation, tmp_path / "package")


def test_what_xpt_cannot_hold_is_said_or_refused(home, no_pdf, tmp_path):
    bds = bds_trial().assign(PARAM="é" * 150, BASE=lambda rows: rows["BASE"].astype(str), AVISITN="first")
    bds = bds.rename(columns={"AGE": "AGE_AT_ENTRY"})
    run = flows.run_study(write_study(tmp_path, bds, covariates=["AGE_AT_ENTRY"]), tmp_path / "out")
    done = in_process("package", run, "--out", tmp_path / "package")
    adam = Path(done.stdout.strip())
    for said in ("It is called AGEATEN1 in ADBDS1", 'Text is cut short at 200 bytes in "PARAM"', "not plain ASCII"):
        assert said in done.stderr
        assert said in guide_of(adam)
    for name in ("adbds1", "adob1", "admi1"):
        rows, about = pyreadstat.read_xport(adam / f"datasets/{name}.xpt")
        assert set(rows["PARAM"]) == {"é" * 100}
        assert about.column_names_to_labels["AGEATEN1"] == "AGE_AT_ENTRY"
    assert set(read(adam, "adbds1")["AVISITN"]) == {"first"}

    run = flows.run_study(write_study(tmp_path, bds.assign(USUBJID="x" * 200 + bds["USUBJID"])), tmp_path / "out")
    with pytest.raises(InputError, match=r"column USUBJID.*over the 200 bytes"):
        package(run, tmp_path / "other")


@given(st.text())
def test_any_study_id_gives_a_name_that_ectd_allows(study_id):
    assert re.fullmatch(
        r"m5/datasets/[a-z0-9]([a-z0-9-]{0,48}[a-z0-9])?/analysis/adam", adam_folder(study_id).as_posix()
    )


@given(st.lists(st.text("AB1_ é", max_size=10) | st.sampled_from(["A1", "VAR1", "TRUE", "AVAL"]), unique=True))
def test_any_columns_get_distinct_names_that_xpt_and_r_allow(columns):
    names = xpt_names(columns, reserved=["AVAL"])
    assert list(names) == columns
    assert len(set(names.values()) - {"TRUE", "AVAL"}) == len(columns)
    assert all(re.fullmatch("[A-Z][A-Z0-9_]{0,7}", name) for name in names.values())
    assert names.get("A1", "A1") == "A1"
