"""A report may use only its own images, stylesheets and fonts, which are fetched and checked here."""

from collections.abc import Iterator, Mapping
from io import BytesIO
from mimetypes import MimeTypes
from typing import Any
from urllib.parse import unquote, urlsplit
from xml.etree import ElementTree

from PIL import Image, ImageFile, UnidentifiedImageError
from weasyprint.text.fonts import FontConfiguration
from weasyprint.urls import FatalURLFetchingError, URLFetcher, URLFetcherResponse

from rtbmi.schemas.findings import Finding, quoted
from rtbmi.sources.machine.fonts import list_fonts
from rtbmi.tlf.render import fonts
from rtbmi.tlf.render.flaws import flaw

GENERIC_FAMILIES = ("serif", "sans-serif", "sans", "monospace", "cursive", "fantasy", "system-ui", "math", "emoji")
_TYPES = MimeTypes()  # Python's own table. The system's may give .css or .svg a wrong type, as Windows's registry can
_TYPES.add_type("image/webp", ".webp")

ImageFile.LOAD_TRUNCATED_IMAGES = False  # Pillow's default. WeasyPrint changes it, and would draw half of a logo.


class OwnFilesOnly(URLFetcher):  # type: ignore[misc]
    """This fetches the report's fonts, figures and templates, and nothing else on disk or on the network."""

    def __init__(self, templates: Mapping[str, bytes]) -> None:
        super().__init__()
        self.templates = templates

    def fetch(self, url: str, headers: Any = None) -> Any:
        """Return the file at the URL. WeasyPrint stops at a FatalURLFetchingError, and only logs any other error."""
        scheme = urlsplit(url).scheme
        name = url.removeprefix(f"{scheme}:").removeprefix("./")
        name = name if name in self.templates else unquote(name)  # WeasyPrint has escaped its spaces and accents
        if scheme == "font" and name in fonts.FILES:
            return URLFetcherResponse(url, fonts.font_path(name).read_bytes())
        if scheme == "data":
            response = super().fetch(url)
            content, kind = response.read(), response.content_type
            response.close()
        elif scheme in ("template", "") and name in self.templates:
            content, kind = self.templates[name], _TYPES.guess_type(name)[0] or "application/octet-stream"
        elif scheme == "":
            raise FileNotFoundError(name)
        elif scheme == "template":
            raise FatalURLFetchingError(f'The templates folder has no image, stylesheet or font "{name}"')
        else:
            raise FatalURLFetchingError(f"A report may not fetch {url}")
        if kind.startswith("image/"):
            _check_image(content)
        return URLFetcherResponse(url, content, {"Content-Type": kind})


def _check_image(content: bytes) -> None:
    """Raise an error for a damaged picture, which WeasyPrint would embed unread, or for XML that is not SVG."""
    try:
        Image.open(BytesIO(content)).load()
    except UnidentifiedImageError:
        if ElementTree.fromstring(content).tag.rpartition("}")[2] != "svg":
            raise


class Typefaces(FontConfiguration):  # type: ignore[misc]
    """This holds the machine's fonts, and those that the stylesheets declare."""

    def __init__(self) -> None:
        super().__init__()
        self.declared: list[str] = []

    def add_font_face(self, rule_descriptors: Mapping[str, Any], url_fetcher: Any) -> None:
        self.declared.append(rule_descriptors["font_family"])
        super().add_font_face(rule_descriptors, url_fetcher)
        if ("external", "font:bold") in rule_descriptors["src"]:
            # Our bold face lacks characters that the regular has. Pango would embolden those, and WeasyPrint, which
            # tells faces by their descriptions, would print other letters. So they get a description of their own.
            spare = {"src": [("external", "font:regular")], "font_stretch": "ultra-expanded"}
            super().add_font_face({**rule_descriptors, **spare}, url_fetcher)

    def missing_from(self, document: Any) -> Iterator[Finding]:
        """Yield a finding for each list of font families of which none is there. Pango would silently use another."""
        installed = list_fonts("%{family}")
        if installed is None:
            return
        names = [*GENERIC_FAMILIES, *self.declared, *(name for line in installed for name in line.split(","))]
        available = set(map(_family_key, names))
        texts = (box for page in document.pages for box in page._page_box.descendants() if hasattr(box, "text"))
        for families in dict.fromkeys(tuple(box.style["font_family"]) for box in texts):
            if available.isdisjoint(map(_family_key, families)):
                problem = f"No font {quoted(families)} is installed, so another stands in for it."
                yield flaw(problem, "Install it, or name one that `fc-list` shows.")


def _family_key(name: str) -> str:
    return name.replace(" ", "").casefold()  # as Fontconfig compares them
