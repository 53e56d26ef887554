"""The manual builds as a site that needs no network, and a broken link or formula fails the build."""

import re
import shutil
import subprocess
import sys
from urllib.parse import unquote, urlsplit

import pytest
from bs4 import BeautifulSoup

from manual import DOCS, PAGES
from shared import CHECKOUT

pytestmark = pytest.mark.slow

FAULTS = {
    "[a page](absent.md)": "absent.md",
    "[an anchor](../README.md#no-such-heading)": "no-such-heading",
    "[an anchor here](#not-on-this-page)": "not-on-this-page",
    "[the changelog](../CHANGELOG.md#no-such-release)": "no-such-release",
    "[a source file](../methods/absent.py)": "methods/absent.py",
    "[a line](../methods/present.py#L900)": "present.py#L900",
    "[a report](../reports/absent.pdf)": "reports/absent.pdf",
    "[a file beside the checkout](../../beside.txt)": "beside.txt",
    "![a picture](absent.png)": "absent.png",
    r"$\notacommand{x}$": "notacommand",
}
SOUND = r"[`impute`](../methods/present.py), [its folder](../methods/), [a release](../CHANGELOG.md#010), $\hat\mu$"


def build(checkout, site):
    """As `make docs` does."""
    options = ["-q", "-E", "-W", "--keep-going", "-c", checkout / "docs", "-d", site.parent / "doctrees"]
    return subprocess.run([sys.executable, "-m", "sphinx", *options, checkout, site], capture_output=True, text=True)


def build_one_page(folder, text):
    """The manual's configuration, in a checkout with one page of this text."""
    checkout = folder / "checkout"
    shutil.copytree(DOCS / "site", checkout / "docs" / "site")
    shutil.copy(CHECKOUT / "pyproject.toml", checkout)
    (checkout / "methods").mkdir()
    files = {
        "docs/conf.py": (DOCS / "conf.py").read_text("utf-8") + 'navigation = {"All": ["docs/page", "CHANGELOG"]}',
        "docs/page.md": f"# A page\n\n{text}\n",
        "README.md": "# The first page\n",
        "CHANGELOG.md": "# Changelog\n\n## 0.1.0\n",
        "methods/present.py": "def impute_all(): ...\ndef impute(): ...\n",
        "../beside.txt": "",
    }
    for name, content in files.items():
        (checkout / name).write_text(content, "utf-8")
    return build(checkout, folder / "site")


def parsed(page):
    return BeautifulSoup(page.read_text("utf-8"), "html.parser")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = tmp_path_factory.mktemp("manual") / "site"
    built = build(CHECKOUT, site)
    assert built.returncode == 0, built.stderr
    return site


@pytest.fixture(scope="module")
def pages(site):
    """The manual's own pages, and one of source code. The others of those have the same frame."""
    paths = [site / page.relative_to(CHECKOUT).with_suffix(".html") for page in PAGES]
    paths += [site / "index.html", site / "search.html", site / "CHANGELOG.html", min(site.rglob("*.py.html"))]
    return {path: parsed(path) for path in paths}


def test_each_kind_of_fault_fails_the_build(tmp_path):
    built = build_one_page(tmp_path, "\n\n".join(FAULTS))
    assert built.returncode != 0
    warnings = [line for line in built.stderr.splitlines() if "WARNING" in line]
    assert [fault for fault, name in FAULTS.items() if not any(name in line for line in warnings)] == []


def test_a_link_to_source_leads_to_the_code(tmp_path):
    built = build_one_page(tmp_path, SOUND)
    assert built.returncode == 0, built.stderr
    docs = tmp_path / "site" / "docs"
    page = parsed(docs / "page.html")
    file, _, line = page.find("a", string="impute")["href"].partition("#")
    code, folder = docs / file, docs / page.find("a", string="its folder")["href"]
    assert "def impute(): ..." in parsed(code).find(id=line).get_text()
    assert (folder.parent / parsed(folder).find("a", string="present.py")["href"]).samefile(code)


def test_the_site_loads_nothing_from_another_host(site, pages):
    """Whatever a page or a stylesheet loads is a file of the site's. Only a link that is clicked may lead away."""
    loaded = [
        (path, tag[attribute])
        for path, page in pages.items()
        for attribute in ("src", "srcset", "href", "data", "poster")
        for tag in page.find_all(attrs={attribute: True})
        if tag.name not in ("a", "use")
    ]
    for sheet in site.rglob("*.css"):
        addresses = re.findall(r"""(?:url\(|@import\s+(?=["']))["']?([^"')]+)""", sheet.read_text("utf-8"))
        loaded += [(sheet, address) for address in addresses if not address.startswith("data:")]
    assert {".js", ".css", ".ttf", ".svg"} <= {"." + urlsplit(address).path.rpartition(".")[2] for _, address in loaded}
    for path, address in loaded:
        parts = urlsplit(address)
        assert not parts.scheme and not parts.netloc, (path, address)
        assert (path.parent / unquote(parts.path)).exists(), (path, address)


def test_no_script_names_another_host(site, pages):
    """A script could load what no tag names, as a loader of MathJax or of a search worker does."""
    scripts = [path.read_text("utf-8") for path in (site / "_static").rglob("*.js")]
    scripts += [tag.get_text() for page in pages.values() for tag in page.find_all("script")]
    named = {host for script in scripts for host in re.findall(r"""["'`](?:https?:)?//([\w.-]+)""", script)}
    assert named <= {"www.w3.org"}  # the namespace of SVG, which is a name and is never fetched


def test_the_mathematics_is_drawn_and_the_pages_can_be_searched(site, pages):
    specification = pages[site / "docs" / "specification.html"].find("article")
    assert specification.select('math[display="block"] mfrac')
    assert "$" not in specification.get_text()  # which a formula that was not recognised would leave
    assert '"jackknif' in (site / "searchindex.js").read_text("utf-8")


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
