"""define.xml is valid, is true of the files beside it, and leads from each main result to its rows."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pikepdf
import pyreadstat
import pytest
from lxml import etree

import define_reader
from cli import in_process
from define_reader import Define, check_define, every, spelled_out, text
from rtbmi import flows
from rtbmi.commands.package import open_submission
from rtbmi.schemas import outputs
from rtbmi.submission import model
from rtbmi.submission.define import define_xml, stylesheet
from rtbmi.submission.variable_types import variable_types
from rtbmi.tlf.datasets.csv_files import read_results
from rtbmi.tlf.datasets.formats import ExportedDataset, write_xpt
from trials import DATED, THREE, toml, wide_trial, with_events

FORMATS = Path(__file__).parents[2] / "audit" / "formats"
ODD = "<b>&amp;\"']]>é\x07"
ARM, VISIT, CODE, LABEL, ID = (f"{word} {ODD}" for word in ("High", "Week 3", "S", "Age", "main"))
FALL = {"name": "Fall", "of": "change", "op": "<=", "threshold": -2, "failures": ["Moved"]}
LOSS = {"name": "Loss", "of": "percent-change", "op": "<", "threshold": -10}
DRAWN = {"inference": ["rubin"], "imputations": 3, "model": "common"}
ANALYSES = {
    ID: {
        **DRAWN,
        "title": f"Title {ODD}",
        "covariates": ["AGE"],
        "factors": ["AGEGR1N"],
        "events": DATED,
        "responder": [FALL, LOSS],
        "lead": "means",
    },
    "cases": {
        "strategy": "observed",
        "average": {"Ends": ["Week 1", VISIT]},
        "doses": {"Placebo": 0, "Low": 5, ARM: 20},
        "lead": "means",
    },
    "mixed": {"estimator": "mmrm", "inference": ["satterthwaite"], "events": DATED},
    "counts": {
        "parameter": "COUNT",
        "strategy": "locf",
        "ranks": True,
        "response": "value",
        "strata": ["AGEGR1N"],
        "factors": ["AGEGR1N"],
    },
}


def write_study(folder, analyses):
    """A study with odd text wherever a user can put it, two parameters, gaps, and a row that is there twice."""
    wide, bds, _ = with_events(wide_trial(n=20, arms=THREE, gaps=0.15))
    wide["TRT01P"] = wide["TRT01P"].replace("High", ARM)
    adsl = wide[["USUBJID", "TRT01P", "AGE", "REASON", "TRTEDT"]].assign(
        TRT01PN=wide["TRT01P"].map({"Placebo": 0, "Low": 5, ARM: 20}), AGEGR1N=1 + wide.index % 2, ITTFL="Y"
    )
    pyreadstat.write_xport(
        adsl.assign(TRTEDT=adsl["TRTEDT"].dt.date), folder / "adsl.xpt", column_labels={"AGE": LABEL}
    )
    bds = bds[["USUBJID", "AVISIT", "ADT", "AVAL", "BASE"]].replace({"AVISIT": {"Week 3": VISIT}})
    counts = bds.assign(PARAMCD="COUNT", PARAM="Count", AVAL=bds["AVAL"].round(), BASE=bds["BASE"].round())
    unscheduled = counts[:1].assign(AVISIT="Unscheduled")
    rows = [bds.assign(PARAMCD=CODE, PARAM=f"Score {ODD}"), counts, unscheduled, unscheduled]
    pd.concat(rows).to_csv(folder / "adqs.csv", index=False)
    common = {"parameter": CODE, "population": "ITTFL", "visits": ["Week 1", "Week 2", VISIT], "reference": "Placebo"}
    keys = {
        "version": 3,
        "study": {"id": f"TEST {ODD}", "title": f"Study {ODD}"},
        "data": {"bds": "adqs.csv", "adsl": "adsl.xpt"},
        "report": {"outputs": {"mixed/primary": {"number": "14.2.1", "title": f"Own {ODD}"}}},
        "analysis": [{"id": name, "detail": "brief", **common, **own} for name, own in analyses.items()],
    }
    (folder / "study.toml").write_text(toml(keys), encoding="utf-8")
    return folder / "study.toml"


def written(submission, adam):
    """Write the files that define.xml describes. Those that it only links to are left empty."""
    for path in (model.GUIDE, model.PROGRAM, model.STUDY_FILE, model.RESULTS):
        (adam / path).parent.mkdir(exist_ok=True)
        (adam / path).touch()
    for dataset in submission.datasets:
        with (adam / dataset.path).open("wb") as file:
            write_xpt(dataset.table, file)
    shutil.copyfile(submission.run / "report.pdf", adam / model.REPORT)
    (adam / model.DEFINE).write_bytes(define_xml(submission))
    (adam / model.STYLESHEET).write_bytes(stylesheet())
    return adam


@pytest.fixture(scope="module")
def submission(server, tmp_path_factory):
    """Its plan was locked. Then "mixed" was changed, and "counts" was added."""
    folder = tmp_path_factory.mktemp("define")
    locked = {ID: ANALYSES[ID], "cases": ANALYSES["cases"], "mixed": {**ANALYSES["mixed"], "covariates": ["AGE"]}}
    locking = in_process("lock", write_study(folder, locked), "--out", folder / "out")
    assert locking.returncode == 0, locking.stderr
    with pytest.MonkeyPatch.context() as patch:  # Drawing the report's other outputs would be most of the run's time.
        for part in ("OF_THE_RUN", "OF_THE_STUDY", "OF_EACH_DATASET", "LISTINGS"):
            patch.setattr(outputs, part, {})
        patch.setattr(outputs, "APPENDICES", {"methods": outputs.APPENDICES["methods"]})
        patch.setattr("rtbmi.tlf.report.first_page", lambda *arguments: ())
        run = flows.run_study(write_study(folder, ANALYSES), folder / "out")
    return open_submission(run)


@pytest.fixture(scope="module")
def adam(submission, tmp_path_factory):
    return written(submission, tmp_path_factory.mktemp("adam"))


@pytest.fixture(scope="module")
def define(adam):
    return check_define(adam)


def stored(number):
    (run,) = (FORMATS / str(number) / "out").glob("*/manifest.json")
    return open_submission(run.parent)


def results_of(define, analysis):
    """An analysis's results, by their descriptions."""
    mention = spelled_out(f"id = {json.dumps(analysis, ensure_ascii=False)}\n")
    return {
        text(each): each for each in every(define.root, "//arm:AnalysisResult") if mention in text(each, "*/arm:Code")
    }


def codelist(define, variable):
    items = every(define.referred(define.by_oid[f"IT.{variable}"], "odm:CodeListRef/@CodeListOID"), "*[@CodedValue]")
    return [(each.get("CodedValue"), text(each, "odm:Decode/*"), text(each, "odm:Alias/@Name")) for each in items]


# --- Datasets and variables


def test_each_dataset_has_its_class_and_keys(define):
    classes = {each.get("Name"): text(each, "def:Class/@Name") for each in every(define.root, "//odm:ItemGroupDef")}
    others = ["ADQS", "ADOB1", "ADMI1", "ADOB2", "ADMI2", "ADOB3", "ADOB4", "ADMI4"]
    assert classes == {"ADSL": "SUBJECT LEVEL ANALYSIS DATASET", **dict.fromkeys(others, "BASIC DATA STRUCTURE")}
    assert "including 1 row with the keys of an earlier one" in text(define.by_oid["COM.ADQS"])


def test_copies_have_a_predecessor_and_the_rest_a_method(define):
    assert text(define.by_oid["IT.ADMI1.AGE"], "def:Origin[@Type = 'Predecessor']/*/*") == "ADSL.AGE"
    assert text(define.by_oid["IT.ADSL.AGE"], "def:Origin[@Type = 'Predecessor']/*/*") == "adsl.xpt, column AGE"
    method = define.referred(define.root, "//odm:ItemRef[@ItemOID = 'IT.ADMI1.AVAL']/@MethodOID")
    assert method.get("Type") == "Imputation"
    assert "multivariate normal" in text(method)
    assert text(method).endswith("Source: ADQS.AVAL.")
    assert text(define.by_oid["IT.ADSL.TRTEDT"], "@def:DisplayFormat") == "DATE9."


def test_codelists_have_meanings_and_codes(define):
    arms = ["Placebo", "Low", spelled_out(ARM)]
    assert codelist(define, "ADMI1.TRT01P") == [(arm, "", "") for arm in arms]
    assert codelist(define, "ADSL.TRT01PN") == [("0", arms[0], ""), ("5", arms[1], ""), ("20", arms[2], "")]
    assert codelist(define, "ADOB4.PARAMCD") == [("COUNT", "Count", "")]
    assert codelist(define, "ADOB1.AGEGR1N") == codelist(define, "ADSL.AGEGR1N") == [("1", "", ""), ("2", "", "")]
    assert codelist(define, "ADMI1.DTYPE") == [("MAR", "Missing at random", ""), ("RTB", "Return to baseline", "")]
    assert codelist(define, "ADMI4.DTYPE") == [("LOCF", "Last observation carried forward", "C81198")]
    assert codelist(define, "ADOB4.STRATEGY") == [("LOCF", "Last observation carried forward", "")]
    assert codelist(define, "ADOB1.EVT1FL") == [("Y", "", "C49488")]
    for name in ("ADSL.USUBJID", "ADSL.AGE", "ADSL.TRTEDT", "ADMI1.BASETYPE", "ADMI4.AVAL"):
        assert not every(define.by_oid[f"IT.{name}"], "odm:CodeListRef")


def test_each_parameter_of_a_source_has_its_own_precision(define):
    by_parameter = {}
    for each in define.referred(define.by_oid["IT.ADQS.AVAL"], "def:ValueListRef/@ValueListOID"):
        code = text(define.referred(each, "def:WhereClauseRef/@WhereClauseOID"), "*/odm:CheckValue")
        by_parameter[code] = [define.referred(each, "@ItemOID").get(key) for key in ("DataType", "SignificantDigits")]
    assert by_parameter == {"COUNT": ["integer", None], spelled_out(CODE): ["float", "2"]}


def test_a_type_holds_for_every_imputation(monkeypatch):
    monkeypatch.setattr("rtbmi.tlf.datasets.formats.PIECE_ROWS", 1)
    rows = pd.DataFrame({"LATE": [1, 2, 2.125], "LARGE": [1, -1234567890, np.nan], "EMPTY": np.nan})
    table = ExportedDataset("ADMI1", "", dict.fromkeys(rows, ""), 3, 1, lambda some: rows.iloc[list(some)])
    assert [tuple(vars(each).values()) for each in variable_types(table).values()] == [
        ("float", 8, 3, True, False),
        ("integer", 10, None, False, False),
        ("integer", 8, None, False, True),
    ]


# --- Results


def test_displays_are_the_main_tables_of_the_report(define, submission):
    listed = json.loads((submission.run / "ars.json").read_bytes())["outputs"]
    main = [each for each in listed if each["id"].split("_")[1] in ("primary", "responder", "doses", "ranks")]
    displays = every(define.root, "//arm:ResultDisplay")
    assert [f"{each.get('Name')}. {text(each)}" for each in displays] == [spelled_out(each["name"]) for each in main]
    assert "Table 14.2.1" in [each.get("Name") for each in displays]
    assert all(every(each, "def:DocumentRef/def:PDFPageRef") for each in displays)


def test_reasons_follow_the_lock_and_one_result_is_primary(define):
    reasons = {name: {each.get("AnalysisReason") for each in results_of(define, name).values()} for name in ANALYSES}
    assert list(reasons.values()) == [{"SPECIFIED IN SAP"}] * 2 + [{"CHANGED AFTER LOCK"}, {"ADDED AFTER LOCK"}]
    stated = [
        (name, title, each.get("AnalysisPurpose"))
        for name in ANALYSES
        for title, each in results_of(define, name).items()
        if each.get("AnalysisPurpose") != "NOT STATED"
    ]
    title = spelled_out(f"Change from Baseline at {VISIT}")
    purposes = {ID: "PRIMARY OUTCOME MEASURE", "cases": "SUPPLEMENTARY ANALYSIS", "mixed": "SENSITIVITY ANALYSIS"}
    assert stated == [(name, title, purpose) for name, purpose in purposes.items()]


def reported(submission, analysis, quantity, visit=VISIT, arm="Low", responder=""):
    table = read_results(submission.run / "results.csv").set_index(
        ["analysis", "quantity", "visit", "arm", "responder"]
    )
    return pytest.approx(table["estimate"].to_dict()[analysis, quantity, visit, arm, responder], abs=1e-9)


def coefficient(rows, response, *terms):
    """That of the first term, by least squares."""
    return np.linalg.lstsq(np.column_stack([*terms, np.ones(len(rows)), rows["BASE"]]), rows[response])[0][0]


def low_against_placebo(rows, response, covariates=()):
    arms = [rows["TRT01PN"] == number for number in (5, 20)]
    return coefficient(rows, response, *arms, *(rows[name] for name in covariates))


def test_the_selected_rows_give_the_means_and_the_responders(define, submission):
    results = results_of(define, ID)
    ((rows, [response]),) = define.analysed(results[spelled_out(f"Change from Baseline at {VISIT}")])
    each = [low_against_placebo(one, response, ["AGE", "AGEGR1N"]) for _, one in rows.groupby("IMPNUM")]
    assert np.mean(each) == reported(submission, ID, "difference")

    (rows, [change]), (subjects, [flag]) = define.analysed(
        results[spelled_out(f"Responders at {VISIT}: Fall (change ≤ -2)")]
    )
    rows = rows.merge(subjects[["USUBJID", flag]], validate="many_to_one").query("TRT01P == 'Low'")
    responds = rows[change].round(9) <= -2
    assert (responds & (rows[flag] == "Y")).any()
    assert (responds & (rows[flag] != "Y")).mean() == reported(submission, ID, "proportion", responder="Fall")

    ((rows, variables),) = define.analysed(results[spelled_out(f"Responders at {VISIT}: Loss (percent change < -10)")])
    value, base = (rows.query("TRT01P == 'Low'")[name] for name in variables)  # This dataset has no PCHG.
    assert (100 * (value - base) / base < -10).mean() == reported(submission, ID, "proportion", responder="Loss")


def test_the_selected_rows_give_an_average_and_a_trend_of_observed_cases(define, submission):
    results = results_of(define, "cases")
    ((rows, [response]),) = define.analysed(results['Change from Baseline in the average "Ends"'])
    assert len(rows) < define.read(define.by_oid["IG.ADMI2"])[0]["AVISITN"].isin([1, 3]).sum()
    means = rows.groupby("USUBJID")[[response, "BASE", "TRT01PN"]].mean()
    assert low_against_placebo(means, response) == reported(submission, "cases", "difference", "Ends")

    for visit in ("Week 1", "Week 2", VISIT):
        ((rows, [response]),) = define.analysed(results[spelled_out(f"Dose Response at {visit}")])
        assert coefficient(rows, response, rows["TRT01PN"]) == reported(submission, "cases", "dose-slope", visit, "")


def test_stratified_ranks_have_their_strata(define, submission):
    (result,) = results_of(define, "counts").values()
    (rows, [response]), (subjects, [stratum]) = define.analysed(result)
    rows = rows.merge(subjects[["USUBJID", stratum]], validate="one_to_one")
    assert rows[stratum].equals(rows["AGEGR1N"])
    assert rows.query("TRT01P == 'Low'")[response].median() == reported(submission, "counts", "median-response")


def test_an_mmrm_selects_every_observed_value(define, submission):
    (result,) = results_of(define, "mixed").values()
    ((rows, [response]),) = define.analysed(result)
    source = pd.read_csv(submission.run.parents[1] / "adqs.csv").query("PARAMCD != 'COUNT'").dropna(subset="AVAL")
    assert text(result, "*/*/@ItemGroupOID") == "IG.ADOB3"
    assert list(rows[response]) == pytest.approx(list(source["AVAL"] - source["BASE"]))


def test_over_the_row_limit_a_result_has_the_input_of_its_imputations(submission, tmp_path):
    first, *others = submission.analyses
    define = check_define(written(replace(submission, analyses=[replace(first, imputed=None), *others]), tmp_path))
    for result in results_of(define, ID).values():
        ((rows, _),) = define.analysed(result)
        assert len(rows) == first.observed.rows
        assert "too many rows" in text(define.referred(result, "arm:AnalysisDatasets/@def:CommentOID"))


def test_a_result_has_its_method_and_its_programs(define, submission):
    (result,) = (each for title, each in results_of(define, ID).items() if title.startswith("Change"))
    method = text(result, "arm:Documentation/odm:Description/*")
    assert "return to baseline (3 imputations, one model for all arms)" in method
    assert "of change on arm, baseline, AGE and AGEGR1N" in method
    assert text(result, "*/@Context") == f"rtbmi {submission.manifest['versions']['rtbmi']}"
    files = [text(define.by_oid[each], "@xlink:href") for each in every(result, "arm:ProgrammingCode/*/@leafID")]
    assert files == ["../programs/study-toml.txt", "../programs/check.r"]


# --- Runs of older releases


def places(root):
    return [(each.get("Name"), text(each, "*/*/@PageRefs")) for each in every(root, "//arm:ResultDisplay")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "expected"),
    [
        (2, [("Table 7", "10"), ("Table 12", "16"), ("Table 14", "20")]),
        (4, [("Table 5", "10"), ("Table 6", "11")]),
    ],
)
def test_an_old_run_keeps_its_own_numbers_and_release(number, expected, tmp_path):
    old = stored(number)
    root = check_define(written(old, tmp_path)).root
    assert places(root) == expected
    assert set(every(root, "//@AnalysisReason")) == {"SPECIFIED IN STUDY FILE"}
    assert set(every(root, "//arm:ProgrammingCode/@Context")) == {f"rtbmi {old.manifest['versions']['rtbmi']}"}
    assert root.get("CreationDateTime").startswith("2026-12-2")


@pytest.mark.slow
def test_a_table_that_an_old_report_does_not_single_out_has_no_number(tmp_path):
    old = stored(1)
    with pikepdf.open(old.run / "report.pdf") as pdf:
        with pdf.open_outline() as outline:
            first, second = (item for item in outline.root if item.title.startswith(("Table 5 ", "Table 10 ")))
            second.title = first.title.replace("Table 5", "Table 10")
        pdf.save(tmp_path / "report.pdf")
    names = [f"Change from Baseline (analysis {name})" for name in ("rtb", "by-reason")]
    assert places(etree.fromstring(define_xml(replace(old, run=tmp_path)))) == [(name, "") for name in names]


# --- The file as a whole


def test_users_text_stays_text(define, adam, submission):
    assert text(define.root, "//odm:StudyName") == "TEST <b>&amp;\"']]>é\\x07"
    assert text(define.by_oid["IT.ADMI1.AGE"]) == spelled_out(LABEL)
    assert not every(define.root, "//*[local-name() = 'b']")
    content = (adam / model.DEFINE).read_bytes()
    assert str(submission.run.parents[2]).encode() not in content
    assert content == define_xml(submission)


def test_the_stylesheet_shows_everything_with_links_that_lead_somewhere(define, adam):
    page = etree.HTML(bytes(etree.XSLT(etree.parse(adam / model.STYLESHEET))(define.root.getroottree())))
    shown, anchors = "".join(page.itertext()), set(page.xpath("//@id"))
    wanted = "//odm:TranslatedText/text() | //arm:Code/text() | //odm:CheckValue/text() | //@CodedValue | //@Name"
    unnamed = every(define.root, "//odm:MethodDef/@Name")
    assert [each for each in every(define.root, wanted) if each not in shown and each not in unnamed] == []
    links = [link.partition("#") for link in page.xpath("//a/@href")]
    assert {anchor for file, _, anchor in links if not file} <= anchors
    assert {file for file, _, _ in links if file} == set(every(define.root, "//@xlink:href"))
    assert ("report.pdf", "#", f"page={text(define.root, '//@PageRefs')}") in links
    assert not page.xpath("//b/* | //h1/* | //h3/* | //a/* | //pre/*")  # where a user's <b> would be


def setting(attribute, value):
    return lambda element: element.set(attribute, value)


def removing(element):
    element.getparent().remove(element)


SPOILED = {
    "not valid": ("//odm:ItemGroupDef", setting("Repeating", "Maybe")),
    "is not defined": ("//odm:MethodDef", removing),
    "unused": ("//odm:ItemDef[@OID = 'IT.ADSL.REASON']/odm:CodeListRef", removing),
    "variables of ADSL": ("//odm:ItemDef[@OID = 'IT.ADSL.AGE']", setting("Name", "YEARS")),
    "label of ADSL.AGE": (
        "//odm:ItemDef[@OID = 'IT.ADSL.AGE']//odm:TranslatedText",
        lambda e: setattr(e, "text", "Age"),
    ),
    "length of ADSL.TRT01P": ("//odm:ItemDef[@OID = 'IT.ADSL.TRT01P']", setting("Length", str(len(ARM)))),
    "type of ADSL.AGE": ("//odm:ItemDef[@OID = 'IT.ADSL.AGE']", setting("DataType", "text")),
    "format of ADSL.TRTEDT": ("//odm:ItemDef[@OID = 'IT.ADSL.TRTEDT']", lambda e: e.attrib.pop(e.keys()[-1])),
    "codelist of ADSL.TRT01P": ("//*[@CodedValue = 'Low']", removing),
    "decimals of ADQS.AVAL": ("//odm:ItemDef[@OID = 'IT.ADQS.AVAL']", setting("SignificantDigits", "1")),
    "Mandatory of ADQS.AVAL": ("//odm:ItemRef[@ItemOID = 'IT.ADQS.AVAL']", setting("Mandatory", "Yes")),
    "keys of ADQS": ("//odm:ItemRef[@ItemOID = 'IT.ADQS.AVISIT']", lambda e: e.attrib.pop("KeySequence")),
    "page of Table": ("//def:PDFPageRef", setting("PageRefs", "1")),
    "no rows": ("//*[starts-with(@OID, 'WC.AR')]//odm:CheckValue", lambda e: setattr(e, "text", "OTHER")),
}


@pytest.mark.parametrize("fault", SPOILED)
def test_the_check_fails_on_a_spoiled_file(fault, adam, tmp_path):
    copy, (path, spoil) = shutil.copytree(adam, tmp_path / "adam"), SPOILED[fault]
    root = Define(copy).root
    spoil(every(root, path)[0])
    root.getroottree().write(copy / model.DEFINE)
    with pytest.raises(AssertionError, match=fault):
        check_define(copy)


def test_the_check_reads_only_the_start_of_a_long_dataset(adam, monkeypatch):
    monkeypatch.setattr(define_reader, "FIRST_ROWS", 100)
    define = check_define(adam)
    rows, _, is_whole = define.read(define.by_oid["IG.ADMI1"])
    assert (len(rows), is_whole) == (400, False)
