"""For the site: docstrings are plain text, as `help` shows them, and this turns them into Markdown."""

import re
import textwrap

import griffe

# A section is a heading on a line of its own, followed by an indented body.
SECTION = re.compile(r"(Args|Attributes|Returns|Raises):\n(.*)", re.S)
# An entry of a section starts with the names that it describes. Its further lines are indented.
ENTRY = re.compile(r"^([\w*, ]+): ", re.M)


def markdown(text: str) -> str:
    return "\n\n".join(map(_paragraph, text.split("\n\n")))


def _paragraph(text: str) -> str:
    if text.startswith(">>>"):
        return f"```pycon\n{text}\n```"
    if text.startswith("    "):  # an equation, which Markdown shows as it stands
        return text
    section = SECTION.fullmatch(text)
    if section:
        return _section(section[1], textwrap.dedent(section[2]))
    return _escaped(text)


def _section(heading: str, body: str) -> str:
    """What is returned becomes a paragraph, and named entries become a list."""
    if heading == "Returns":
        return f"**Returns:** {_escaped(' '.join(body.split()))}"
    entries = [" ".join(entry.split()) for entry in re.split(r"\n(?=\S)", body)]
    items = ["- " + _escaped(ENTRY.sub(r"`\1`: ", entry, count=1)) for entry in entries]
    return f"**{heading}:**\n\n" + "\n".join(items)


def _escaped(text: str) -> str:
    """Outside `code`, the signs < * _ [ are averages, conjugates and indices, and not Markdown's."""
    return re.sub(r"(`[^`]*`)|([<*_\[])", lambda match: match[1] or f"&#{ord(match[2])};", text)


class PlainText(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = markdown(obj.docstring.value)
