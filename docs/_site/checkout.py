"""Lets the same pages read well in the checkout and on the site.

In the checkout a page links to files by their paths. On the site the README and CONTRIBUTING.md are pages,
each linked source file gets a page, and each tutorial offers itself as a notebook.
"""

import os
import re
from pathlib import Path

import jupytext
from sphinx.application import Sphinx

DOCS = Path(__file__).resolve().parents[1]
ROOT = DOCS.parent
GENERATED = DOCS / "generated"
_OUTSIDE = {"index": ROOT / "README.md", "reference/contributing": ROOT / "CONTRIBUTING.md"}
_LINK = re.compile(r"\]\(([^)#:\s]+)(#[^)]*)?\)")
_LANGUAGES = {".py": "python", ".yaml": "yaml"}
_NOTEBOOK_LINK = """
# %% [markdown]
# {{download}}`Download this as a notebook <../generated/{stem}.ipynb>`, or run it from a checkout:
# `python docs/tutorials/{stem}.py`.

"""


def _page_of(file: Path) -> Path:
    for name, outside in _OUTSIDE.items():
        if file == outside:
            return DOCS / f"{name}.md"
    if file.is_relative_to(DOCS):
        return file
    return GENERATED / "files" / f"{file.relative_to(ROOT)}.md"


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")


def _generate(_: Sphinx, config: object) -> None:
    tutorials = sorted(DOCS.glob("tutorials/*.py"))
    for page in (*_OUTSIDE.values(), *DOCS.glob("*/*.md"), *tutorials):
        for target, _anchor in _LINK.findall(page.read_text(encoding="utf-8")):
            file = (page.parent / target).resolve()
            if file.is_file() and _page_of(file).is_relative_to(GENERATED):
                listing = f"```{{literalinclude}} /../{file.relative_to(ROOT).as_posix()}"
                options = f":language: {_LANGUAGES.get(file.suffix, 'text')}\n:linenos:\n```\n"
                title = f"---\norphan: true\nnosearch: true\n---\n# `{file.relative_to(ROOT).as_posix()}`"
                _write(_page_of(file), f"{title}\n\n{listing}\n{options}")
    for tutorial in tutorials:
        # Away from the checkout, its links and pictures would lead nowhere.
        text = re.sub(r"(?m)^# !\[.*\n", "", tutorial.read_text(encoding="utf-8"))
        notebook = jupytext.reads(re.sub(r"\[([^]]+)" + _LINK.pattern, r"\1", text), "py:percent")
        notebook.metadata = {
            "kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}
        }
        for number, cell in enumerate(notebook.cells):
            cell.id = f"cell-{number}"
        _write(GENERATED / f"{tutorial.stem}.ipynb", jupytext.writes(notebook, "ipynb"))


def _relinked(text: str, written_in: Path, shown_in: Path) -> str:
    def moved(link: re.Match[str]) -> str:
        page = _page_of((written_in / link[1]).resolve())
        return f"]({Path(os.path.relpath(page, shown_in)).as_posix()}{link[2] or ''})"

    return _LINK.sub(moved, text)


def _read(app: Sphinx, name: str, source: list[str]) -> None:
    if name.startswith("generated/"):
        return
    folder = (DOCS / name).parent
    if name in _OUTSIDE:
        app.env.note_dependency(_OUTSIDE[name])
        source[0] = _relinked(_OUTSIDE[name].read_text(encoding="utf-8"), ROOT, folder) + "\n" + source[0]
        return
    source[0] = _relinked(source[0], folder, folder)
    if folder.name == "tutorials":
        source[0] = source[0].replace("\n# %%\n", _NOTEBOOK_LINK.format(stem=Path(name).name) + "# %%\n", 1)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("config-inited", _generate)
    app.connect("source-read", _read)
    return {"parallel_read_safe": True}
