import pytest

import rtbmi
from rtbmi.sources.settings.study_file import load_study, read_toml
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


def test_a_file_pasted_from_word(tmp_path):
    plain = toml({**study(title="Dose of 5\xa0mg = # 'low'"), "data": {"bds": "data/new.csv"}})
    pasted = plain.replace(" = ", "\xa0=\xa0").replace(", ", ",\u202f").replace("\n", "\xa0\n\xa0")
    pasted = pasted.replace("mg\xa0=\xa0#", "mg = #").replace("data/new", "data\\new") + "# it's\xa0\"done"
    (tmp_path / "plain.toml").write_text(plain, encoding="utf-8")
    (tmp_path / "pasted.toml").write_bytes(pasted.encode("utf-8"))
    file = load_study(tmp_path / "pasted.toml")
    assert file.study.analysis == load_study(tmp_path / "plain.toml").study.analysis
    assert (file.study.analysis[0].title, file.study.data.bds) == ("Dose of 5\xa0mg = # 'low'", "data\\new.csv")
    assert file.content == pasted.encode("utf-8")


@pytest.mark.parametrize("quotes", ['"', "'", '"""', "'''"])
def test_no_break_spaces_and_dots_within_any_string_are_the_users_own(quotes, tmp_path):
    text = "a\xa0b" + ".c" * 50 + ("\n" + quotes[0] + "d\xa0" if len(quotes) == 3 else "")
    (tmp_path / "a.toml").write_text(
        f"title\xa0=\xa0{quotes}{text}{quotes}\xa0# {'.e' * 50}\nf\xa0= 1", encoding="utf-8"
    )
    assert read_toml(tmp_path / "a.toml")[0] == {"title": text, "f": 1}


def test_too_many_analyses_are_one_finding():
    keys = study()
    keys["analysis"] += [{"id": f"b{number}", "based_on": "a"} for number in range(150)]
    assert (
        message(keys)
        == "study, key analysis: There are 151 analyses; the limit is 100. Divide them among several files."
    )


@pytest.mark.parametrize("line", ["{} = 1", "[{}]", "[[{}]]", "a = {{ {} = 1 }}"])
@pytest.mark.parametrize("part", ["a", ' "a" ', "'.'", "1"])
def test_a_key_of_too_many_parts_is_refused_before_it_is_parsed(line, part, tmp_path, monkeypatch):
    path = tmp_path / "study.toml"
    path.write_text('title = """\n"""\n' + line.format(".".join([part] * 20)))
    assert read_toml(path)[0]["title"] == ""
    monkeypatch.delattr("tomllib.loads")
    path.write_text('title = """\n"""\n' + line.format(".".join([part] * 21)))
    assert "line 3: A dotted key has more than 20 parts, which is the limit" in message(path)
