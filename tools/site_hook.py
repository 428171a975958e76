"""What MkDocs needs to build a site that stands alone, and works from file:// without a network."""

import html
import json
import logging
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

_LOG = logging.getLogger("mkdocs.hooks")
_ROOT = Path(__file__).resolve().parent.parent
_DOCS = _ROOT / "docs"
_LINK = re.compile(r"(?ms)^```.*?^```$|(?<=\]\()([^)#:\s]+)")
"""It matches blocks of code too, so that they are passed over."""
_FORMULA = re.compile(r'(?s)<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>')
_SHIM = "assets/search-from-file.js"
_UNSEARCHED = "---\nsearch: {exclude: true}\nhide: [toc]\n---\n"
_MOST_BYTES = 100_000
"""A larger file is offered as it is, not as a page."""


def on_config(config: MkDocsConfig) -> None:
    config.extra["polyfills"] = [_SHIM]  # In place of the one that Material takes from a CDN.


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add each file of the repository that a page links to, and point the link at it."""

    def add(uri: str, content: str | bytes) -> None:
        unlisted = InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, uri, content=content, inclusion=unlisted))

    def relinked(text: str, folder: Path, uri: str) -> str:
        def relink(match: re.Match[str]) -> str:
            target = (folder / (match[1] or "")).resolve()
            if not (match[1] and target.exists() and target.is_relative_to(_ROOT)):
                return match[0]  # MkDocs warns of a link that leads nowhere.
            if (target_uri := _uri_of(target)) not in known:
                known.add(target_uri)
                if not target_uri.endswith(".md"):
                    add(target_uri, target.read_bytes())
                elif target.is_dir():
                    add(target_uri, relinked(_listing(target), target, target_uri))
                elif target.suffix == ".md":
                    page = target.read_text(encoding="utf-8")
                    add(target_uri, relinked(page, target.parent, target_uri))
                else:
                    add(target_uri, _source_page(target))
            return posixpath.relpath(target_uri, posixpath.dirname(uri) or ".")

        return _LINK.sub(relink, text)

    known = set(files.src_uris)
    for page in files.documentation_pages():
        page.content_string = relinked(page.content_string, _DOCS, page.src_uri)

    # A page from file:// may not start a worker from a file, but it may from a blob.
    worker = next(file for file in files if re.search(r"workers/search.*\.js$", file.src_uri))
    add(
        _SHIM,
        'if (location.protocol === "file:") {\n'
        f"  const blob = new Blob([{json.dumps(worker.content_string)}]);\n"
        "  Worker = class extends Worker { constructor() { super(URL.createObjectURL(blob)); } };\n"
        "}\n",
    )


def on_page_content(content: str, **_: object) -> str:
    """Formulas become MathML, which a browser draws by itself."""

    def mathml(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2])
        latex = re.sub(r"\\[bB]igg?(?=\\[lr]brace)", "", latex)  # latex2mathml cannot size these.
        if tag == "div":
            latex = re.sub(r"\\(max|min)_", r"\\\1\\limits_", latex)
        formula = convert(latex, display="block" if tag == "div" else "inline")
        if unknown := re.findall(r"\\[a-zA-Z]+|<mi>&</mi>", formula):
            _LOG.warning("MathML has no %s, in the formula %s", unknown[0], latex)
        return f'<{tag} class="arithmatex">{formula}</{tag}>'

    return _FORMULA.sub(mathml, content)


def _uri_of(path: Path) -> str:
    if path == _DOCS:
        return "index.md"
    if path.is_relative_to(_DOCS):
        return path.relative_to(_DOCS).as_posix()
    uri = Path("repository", path.relative_to(_ROOT)).as_posix().replace("/.", "/_")
    if path.is_dir():
        return f"{uri}/files.md"
    is_text = path.stat().st_size < _MOST_BYTES and b"\0" not in path.read_bytes()
    return f"{uri}.md" if is_text and path.suffix not in (".md", ".svg") else uri


def _listing(folder: Path) -> str:
    names = sorted(path.name for path in folder.iterdir() if not path.name.startswith((".", "__")))
    links = "".join(f"- [`{name}`]({name})\n" for name in names)
    return f"{_UNSEARCHED}# {folder.relative_to(_ROOT).as_posix()}/\n\n{links}"


def _source_page(file: Path) -> str:
    text, kind = file.read_text(encoding="utf-8", errors="replace"), file.suffix[1:] or "text"
    return f"{_UNSEARCHED}# `{file.relative_to(_ROOT).as_posix()}`\n\n`````{kind}\n{text}\n`````\n"
