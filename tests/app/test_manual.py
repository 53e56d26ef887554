"""The manual's examples run, its links lead somewhere, and it names every key."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from pydantic import BaseModel

from manual import DOCS, PAGES, examples
from rtbmi.commands.demo import write_demo
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.schemas import design, study
from rtbmi.schemas.outputs import registered_outputs
from rtbmi.sources.extract import read_data
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.validate import validate_study

# test_tutorial.py and test_recipes.py run the examples of those two pages.
WITH_EXAMPLES = [page for page in PAGES if page.name not in ("tutorial.md", "recipes.md")]


@pytest.fixture(scope="module")
def written_demo(tmp_path_factory):
    return write_demo(tmp_path_factory.mktemp("demo")).parent


@pytest.fixture
def demo(written_demo, tmp_path):
    shutil.copytree(written_demo, tmp_path, dirs_exist_ok=True)
    shutil.copy(DOCS / "design.toml", tmp_path)
    return tmp_path


def test_the_commands_and_programs(demo, server, demo_command, home):
    # The examples run the demo's study, whose tasks have been computed for another test.
    shutil.copytree(demo_command.home / "cache", home / "cache")
    env = {**os.environ, **server, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    pages = WITH_EXAMPLES[1:]  # the README's commands are the tutorial's, or they install and test
    shell = "".join(example for page in pages for example in examples(page, "sh"))
    (demo / "example.py").write_text("\n".join(example for page in pages for example in examples(page, "python")))
    process = subprocess.run(
        ["bash", "-euc", f"{shell}python example.py"], cwd=demo, env=env, capture_output=True, text=True
    )
    assert process.returncode == 0, process.stderr
    assert "bit-identical" in process.stdout
    assert len(list(demo.glob("reports/*/report.pdf"))) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "example",
    [example for page in WITH_EXAMPLES for example in examples(page, "toml")],
    ids=lambda example: example.splitlines()[1],
)
def test_the_study_files(example, demo):
    path = demo / "study.toml"
    path.write_text(example if "version" in tomllib.loads(example) else f"{path.read_text()}\n{example}")
    file = load_study(path)
    assert validate_study(file, read_data(file).tables).plans


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], anchor


def test_every_key_strategy_and_output_is_documented():
    code = " ".join(re.findall(r"`[^`\n]+`", " ".join(page.read_text("utf-8") for page in PAGES)))
    models = [
        m
        for module in (study, design)
        for m in vars(module).values()
        if isinstance(m, type) and issubclass(m, BaseModel)
    ]
    keys = [key for model in models for key, field in model.model_fields.items() if not field.exclude]
    names = {*keys, *STRATEGIES, *registered_outputs()}
    assert not [name for name in names if not re.search(rf"\b{name}\b", code)]
