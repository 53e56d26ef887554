"""Whatever a PDF lacks is a finding, in the PDF too."""

from base64 import b64encode
from io import BytesIO

import numpy as np
import pytest
from PIL import Image

from reports import pages
from rtbmi import InputError
from rtbmi.sources.settings.study_file import load_study
from rtbmi.tlf.figures import canvas
from rtbmi.tlf.model import PAPERS, Output, Report, Text
from rtbmi.tlf.render import fonts
from rtbmi.tlf.render.flaws import gathering_flaws
from rtbmi.tlf.render.pdf import render_pdf
from trials import write_study
from typefaces import install_font, own_font_folder

pytestmark = pytest.mark.slow

WORDS = Text([("Heading", ["Words."])])


def picture(form):
    file = BytesIO()
    Image.fromarray(np.random.default_rng(0).integers(0, 255, (30, 30, 3), dtype="uint8")).save(file, form)
    return file.getvalue()


def logo(url):
    return f'@page {{ @bottom-left {{ content: url("{url}") }} }}'.encode()


def render(templates, body=WORDS):
    report = Report("Study", PAPERS["letter"], [Output("Title", body, number="1", name="primary")])
    with gathering_flaws() as findings:
        pdf = pages(render_pdf(report, templates))
    return pdf, findings


def test_a_space_beside_a_font_that_has_none_is_no_flaw(tmp_path, monkeypatch):
    install_font(own_font_folder(tmp_path, monkeypatch), "試")
    assert render({}, Text([("Heading", ["試 and more"])]))[1] == []


def test_a_character_that_only_a_figure_has(tmp_path, monkeypatch):
    own_font_folder(tmp_path, monkeypatch)
    with canvas.drawing(1) as drawing:
        drawing.text(0, 0.5, "α≥高")
        figure = canvas.as_figure(drawing)
    pdf, (finding,) = render({}, figure)
    assert finding.problem.endswith(": U+9AD8 高.")
    assert "α≥□" in pdf[1].extract_text()
    assert "U+9AD8" in pdf[-1].extract_text()


def test_bold_text_takes_from_the_regular_face_what_the_bold_lacks():
    pdf, findings = render({}, Text([("Arm ☺", ["Words."])]))
    faces = {char["text"]: char["fontname"] for char in pdf[1].chars}
    assert findings == []
    assert faces["☺"] != faces["A"]  # its number in the regular face is another letter's in the bold


def test_sound_templates_have_no_findings():
    style = b'@font-face { font-family: Own; src: url("template:own.ttf") } h1 { font-family: Own }'
    style += b"p { font-family: Absent, serif } h2::after { content: url(photo.jpeg) }" + logo("template:our logé.png")
    files = {"our logé.png": picture("png"), "photo.jpeg": picture("jpeg")}
    files["own.ttf"] = fonts.font_path("bold").read_bytes()
    pdf, findings = render({**files, "extra.css": style.decode().encode("utf-16")})
    assert findings == []
    assert len(pdf[-1].images) == 2


def test_each_thing_that_is_left_out_is_named():
    images = {
        "empty.png": b"",
        "half.png": picture("png")[:1500],
        "half.jpg": picture("jpeg")[:900],
        "page.png": b"<html>Not found</html>",
        "broken.svg": b"<svg",
    }
    page = "".join(f'<img src="template:{name}">' for name in images)
    page += f'<img src="data:image/png;base64,{b64encode(images["half.png"]).decode()}"><img src="absent.png">'
    page += '<link rel="stylesheet" href="absent.css"><p style="font-family: Frutiger Absent; colr: red">Words'
    page += '<style>@font-face { font-family: Own; src: url("template:own.ttf") } @import "late.css";</style>'
    _, findings = render({**images, "report.html": page.encode(), "own.ttf": b"junk"})
    expected = [*images, "embedded", "absent.png", "absent.css", "Frutiger Absent", '"Own"', "late.css"]
    warnings = [finding.problem for finding in findings if finding.severity == "warning"]
    assert [sum(clue in problem for problem in warnings) for clue in expected] == [1] * len(warnings)
    assert ["colr: red" in finding.problem for finding in findings if finding.severity == "note"] == [True]


def test_a_file_that_the_folder_lacks_is_refused():
    with pytest.raises(InputError, match=r'has no image, stylesheet or font "logo\.png"'):
        render({"extra.css": logo("template:logo.png")})


def test_litter_is_not_a_template(tmp_path):
    for name in ("logo.jpeg", "._logo.jpeg", "._extra.css", "~$report.html", "own.woff2"):
        (tmp_path / name).write_bytes(b"\0")
    file = load_study(write_study(tmp_path, top={"report": {"templates": "."}}))
    assert list(file.templates) == ["logo.jpeg", "own.woff2"]
