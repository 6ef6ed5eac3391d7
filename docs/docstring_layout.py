"""A Sphinx extension that lays out the package's docstrings, and warns of any parameter or attribute that they omit.

An entry of a docstring reads `names : text`. A section that says "The others are those of `NAME`." takes the entries
that it lacks from there.
"""

import inspect
import operator
import re

from sphinx.util import logging

import dist_escape

logger = logging.getLogger(__name__)
HEADING = re.compile(r"^(Parameters|Attributes|Returns|Examples)\n-+\n", re.MULTILINE)
BORROWING = re.compile(r"^(?:They|The others) are those of (.*)$", re.MULTILINE)


def sections(thing):
    parts = HEADING.split(inspect.getdoc(thing) or "")
    return parts[0], dict(zip(parts[1::2], parts[2::2], strict=True))


def entries(thing, heading):
    """(names, text) of its own entries, and then of the borrowed ones whose names are new."""
    text = sections(thing)[1].get(heading, "")
    own = re.findall(r"^([\w, ]+) : (.*(?:\n +.*)*)", text, re.MULTILINE)
    found = [(names.split(", "), " ".join(words.split())) for names, words in own]
    for other in re.findall(r"`([\w.]+)`", " ".join(BORROWING.findall(text))):
        for names, words in entries(operator.attrgetter(other)(dist_escape), heading):
            known = {name for listed, _ in found for name in listed}
            found += [(new, words)] if (new := [name for name in names if name not in known]) else []
    return found


def parameters(thing):
    if not (inspect.isfunction(thing) or hasattr(thing, "get_params")):
        return []
    return [name for name in inspect.signature(thing).parameters if name != "self"]


def is_ours(member):
    return str(getattr(getattr(member, "fget", member), "__module__", "")).startswith("dist_escape")


def escaped(text):
    pieces = re.split(r"(`[^`]*`)", text)
    pieces[::2] = [re.sub(r"([|*_])", r"\\\1", piece) for piece in pieces[::2]]
    return "".join(pieces)


def paragraphs(text):
    """An indented one is a formula."""
    return "\n\n".join(
        f"::\n\n{each}" if each.startswith("    ") else escaped(each) for each in text.rstrip().split("\n\n")
    )


def lay_out(_app, _kind, name, thing, _options, lines):
    summary, rest = sections(thing)
    wanted, properties = parameters(thing), inspect.getmembers(thing, lambda each: isinstance(each, property))
    listed = {
        "Parameters": [
            (kept, text)
            for names, text in entries(thing, "Parameters")
            if (kept := [each for each in names if each in wanted])
        ],
        "Attributes": entries(thing, "Attributes"),
    }
    described = {each for found in listed.values() for names, _ in found for each in names}
    public = [each for each, member in properties if is_ours(member) and not each.startswith("_")]
    if missing := [each for each in wanted + public if each not in described]:
        logger.warning("%s does not describe %s", name, ", ".join(missing))
    listed["Parameters"].sort(key=lambda entry: wanted.index(entry[0][0]))
    blocks = [paragraphs(summary)]
    for heading, text in rest.items():
        if heading in listed:
            text = "\n".join(
                f"- **{escaped(', '.join(names))}**: {escaped(words)}" for names, words in listed[heading]
            )
        blocks += [f".. rubric:: {heading}", paragraphs(text) if heading == "Returns" else text]
    lines[:] = [*"\n\n".join(blocks).splitlines(), ""]


def is_left_out(_app, _kind, name, member, skip, _options):
    """Properties are listed among the attributes, and scikit-learn's own methods are in its manual."""
    is_scikit_learns = name == "get_params" or not is_ours(member)
    return skip or is_scikit_learns or not inspect.isfunction(member)


def signature(_app, kind, _name, thing, *_):
    """Users make only the estimators themselves."""
    return ("", None) if kind == "class" and not parameters(thing) else None


def setup(app):
    app.connect("autodoc-process-signature", signature)
    app.connect("autodoc-process-docstring", lay_out)
    app.connect("autodoc-skip-member", is_left_out)
