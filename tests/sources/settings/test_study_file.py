import pytest

import rtbmi
from rtbmi.sources.settings.study_file import load_study
from trials import RUBIN, bds_trial, study, toml


def message(keys):
    with pytest.raises(rtbmi.InputError) as caught:
        load_study(keys)
    return str(caught.value)


def test_every_mistake_is_reported_with_a_suggestion():
    keys = study(imputatons=5, alpha=2, resamples="many", ancillary={"factor": ["SITE"]}, visits=["a", "A"])
    del keys["analysis"][0]["reference"]
    text = message({**keys, "colums": {}})
    for expected in [
        'analysis "a", key imputatons: Unknown key. Did you mean "imputations"?',
        'key ancillary.factor: Unknown key. Did you mean "factors"?',
        'key colums: Unknown key. Did you mean "columns"?',
        "key alpha: 2 is not allowed. It should be less than 1",
        "key resamples: 'many' is not allowed",
        '"A" is listed twice',
        "key reference: This key is required",
    ]:
        assert expected in text


def test_based_on_inherits_all_but_the_id_and_title():
    keys = study(title="First", seed=7)
    keys["analysis"] += [{"id": "c", "based_on": "b"}, {"id": "b", "based_on": "a", "estimator": "conditional-mean"}]
    a, c, _ = load_study(keys).study.analysis
    assert (c.id, c.title, c.seed, c.inference) == ("c", "", 7, ("bootstrap",))
    assert a.inference == ("rubin", "bootstrap")


def test_an_empty_value_undoes_an_inherited_key():
    keys = study(bounds=[0, 9], inference=["rubin"], strategy="jr", borrow_from="Low")
    undone = {"bounds": [], "inference": [], "strategy": [], "borrow_from": {}}
    keys["analysis"] += [{"id": "b", "based_on": "a", **undone}, {"id": "c", "based_on": "b"}]
    _, *based = load_study(keys).study.analysis
    assert [analysis.method for analysis in based] == [load_study(study()).study.analysis[0].method] * 2

    keys["analysis"][1]["bound"] = []
    assert 'key bound: Unknown key. Did you mean "bounds"?' in message(keys)


def test_a_refused_key_that_was_inherited_says_how_to_undo_it():
    keys = study(bounds=[0, 99], **RUBIN)
    keys["analysis"].append({"id": "b", "based_on": "a", "estimator": "mmrm", "inference": []})
    with pytest.raises(rtbmi.InputError, match=r'"b", key bounds: .* It comes from based_on, so bounds = \[\] removes'):
        rtbmi.analyze(keys, bds=bds_trial())


def test_based_on_must_end_somewhere():
    assert "based on each other" in message(study(based_on="a"))
    assert 'There is no analysis "z"' in message(study(based_on="z"))


def test_ids_are_distinct():
    assert '"a" is listed twice' in message({**study(), "analysis": study()["analysis"] * 2})


def test_files_that_cannot_be_read(tmp_path):
    assert "Cannot be read" in message(tmp_path / "absent.toml")
    (tmp_path / "s.toml").write_text("version = 1\n[study\n")
    assert "line 2" in message(tmp_path / "s.toml")


def test_a_mistake_in_a_list_names_its_entry():
    rules = [{"name": "Fall", "op": "<", "threshold": 0}, {"name": "Rise", "op": "=>", "threshold": 0}]
    hypotheses = [{"name": "H1", "analysis": "a", "wieght": 1}, {"analysis": "a"}]
    keys = study(responder=rules, events=[{"name": "Rescue", "after": "drop"}])
    data = {"datasets": {"<vitals>": {"path": "advs.xpt", "shet": 1}}}
    text = message({**keys, "data": data, "testing": {"procedure": "holm", "hypotheses": hypotheses}})
    for expected in [
        'analysis "a", key responder.op of "Rise": ',
        'analysis "a", key events.after of "Rescue": ',
        'key testing.hypotheses.wieght of "H1": Unknown key. Did you mean "weight"?',
        "key testing.hypotheses.name of entry 2: This key is required",
        'key data.datasets.<vitals>.shet: Unknown key. Did you mean "sheet"?',
    ]:
        assert expected in text


@pytest.mark.parametrize(
    "datasets",
    [
        '[data.datasets]\nadvs = "data\\new\\advs.xpt"',
        '[data.datasets]  # more\n\n"advs" = "data\\\\new\\\\advs.xpt"',
        '[data]\ndatasets.advs = "data\\new\\advs.xpt"',
        'data.datasets = { lab = { path = "a.txt", delimiter = "\\t" }, advs = "data\\new\\advs.xpt" }',
    ],
)
def test_a_datasets_windows_path_is_taken_as_typed(datasets, tmp_path):
    (tmp_path / "s.toml").write_text(f'{toml(study())}{datasets}\n[report]\nfootnotes = "See\\nadvs.xpt"\n')
    settings = load_study(tmp_path / "s.toml").study
    assert settings.data.datasets["advs"] == r"data\new\advs.xpt"
    assert settings.report.footnotes == ("See\nadvs.xpt",)
