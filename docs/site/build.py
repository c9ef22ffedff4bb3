"""Build the manual into build/docs/html. Any warning, such as a broken link, fails the build.

The README is the front page, and docs/*.md follow in the order in which it links to them. The reference is
made from `fracfem.__all__`, and the gallery from demos/*.py.
"""

import ast
import inspect
import re
import shutil
import sys
from pathlib import Path

from sphinx.cmd.build import build_main

import fracfem as ff
from fracfem.fitting.result import Fit, FitStats
from fracfem.results.solution import Snapshot, Stats
from fracfem.verification.table import Comparison, Convergence

ROOT = Path(__file__).resolve().parents[2]
SOURCE, SITE = ROOT / "build/docs/source", ROOT / "build/docs/html"
# The folders into which a page may link.
FOLDERS = ("benchmarks", "demos", "docker", "docs", "fracfem", "meshes", "scripts", "tests")

# Users get these from calls, and never build them.
RESULTS = (ff.Solution, Snapshot, Stats, Fit, FitStats, Convergence, Comparison)
# The pages of the reference, by the parts of the code that they cover. The rest goes under "Solving".
TOPICS = {
    "Domains": ("geometry",),
    "Problems": ("model",),
    "Solving": (),
    "Methods": ("schemes", "space"),
    "Fitting": ("fitting",),
    "Verification": ("verification",),
}


def write(name: str, *paragraphs: str) -> None:
    path = SOURCE / name
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n\n".join(paragraphs) + "\n")


def contents(pages: list[str], caption: str = "") -> str:
    """Puts pages into the side bar."""
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    return "\n".join(["```{toctree}", *options, *pages, "```"])


def topic_of(public: type) -> str:
    part = public.__module__.split(".")[1]
    return next((topic for topic, parts in TOPICS.items() if part in parts), "Solving")


def entry(public: type) -> str:
    """The autodoc directive. A method is public if it has an example, or belongs to a result."""
    name = public.__name__
    module = "fracfem" if name in ff.__all__ else public.__module__
    if inspect.isfunction(public):
        return f".. autofunction:: {module}.{name}"
    if public in RESULTS:
        return f".. autoclass:: {module}.{name}()\n   :members:\n   :inherited-members: Mapping"
    methods = inspect.getmembers(public, inspect.isfunction)
    shown = ", ".join(each for each, method in methods if ">>>" in (method.__doc__ or ""))
    return f".. autoclass:: {module}.{name}" + (f"\n   :members: {shown}" if shown else "")


def write_reference() -> list[str]:
    names = {getattr(ff, name) for name in ff.__all__} | set(RESULTS)
    # Functions come first, and what they return last.
    ordered = sorted(names, key=lambda each: (each in RESULTS, inspect.isclass(each), each.__name__))
    preamble = "The examples assume ``import fracfem as ff`` and ``import numpy as np``."
    for topic in TOPICS:
        entries = [entry(public) for public in ordered if topic_of(public) == topic]
        write(f"reference/{topic.lower()}.rst", f"{topic}\n{'=' * len(topic)}", preamble, *entries)
    return [f"reference/{topic.lower()}" for topic in TOPICS]


def write_gallery() -> None:
    """A demo's title is the first clause of its docstring, and its pictures are docs/images/NAME*.png."""
    demos, cards = sorted((ROOT / "demos").glob("*.py")), []
    for demo in demos:
        summary = " ".join(ast.get_docstring(ast.parse(demo.read_text())).split("\n\n")[0].split())
        title = re.split(r"[,.:](?:\s|$)", summary)[0]
        names = sorted(path.name for path in (ROOT / "docs/images").glob(f"{demo.stem}*.png"))
        pictures = [f"![{title}](../docs/images/{name})" for name in names]
        pages = [
            page
            for page in sorted((ROOT / "docs").glob("*.md"))
            if f"](../demos/{demo.name})" in page.read_text()
        ]
        about = f" [More about it](../docs/{pages[0].name})." if pages else ""
        write(
            f"gallery/{demo.stem}.md",
            f"# {title}",
            f"Run it as `mpirun python demos/{demo.name}`, or [download it](../demos/{demo.name}).{about}",
            *pictures,
            f"```{{literalinclude}} ../demos/{demo.name}\n```",
        )
        cards += [":::{container} card", *pictures[:1], f"[{title}]({demo.stem}.md)", ":::"]
    listing = contents([demo.stem for demo in demos])
    write("gallery/index.md", "# Gallery", "::::{container} gallery", *cards, "::::", listing)


def write_front_page(reference: list[str]) -> None:
    readme = (ROOT / "README.md").read_text()
    linked = re.findall(r"\]\((docs/[\w-]+\.md)", readme.split("## Documentation")[-1])
    others = sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))
    manual = [*dict.fromkeys(linked + others), "gallery/index"]
    write("index.md", readme, contents(manual, "Manual"), contents(reference, "Reference"))


if __name__ == "__main__":
    shutil.rmtree(SOURCE.parent, ignore_errors=True)
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, SOURCE / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in filter(Path.is_file, ROOT.iterdir()):
        shutil.copy(file, SOURCE)
    write_gallery()
    write_front_page(write_reference())
    options = ["--quiet", "--fail-on-warning", "--conf-dir", str(Path(__file__).parent)]
    status = build_main([*options, "--doctree-dir", str(SOURCE.parent / "doctrees"), str(SOURCE), str(SITE)])
    print("The manual has faults." if status else f"The manual is at {SITE / 'index.html'}.")
    sys.exit(status)
