"""XML files, parsed into elements that know their line."""

import re
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from dolfinx_stvem.formats.parsing.errors import damaged
from dolfinx_stvem.formats.parsing.streams import TextStream

_DECLARATION = re.compile(rb"<\?xml\b[^>]*>", re.I)
_LINE = "#line"  # not the name of any attribute in a file


def without_declaration(text: bytes) -> bytes:
    """Remove the declaration from normalised text, since its encoding no longer holds."""
    return _DECLARATION.sub(lambda match: b"\n" * match[0].count(b"\n"), text, count=1)


def parse(text: bytes) -> Element:
    """Return the root of normalised text. Names of elements and attributes become lower case."""
    builder = TreeBuilder()
    parser = expat.ParserCreate("utf-8")

    def start(tag: str, attributes: dict[str, str]) -> None:
        lowered = {key.lower(): value.strip() for key, value in attributes.items()}
        builder.start(tag.lower(), lowered | {_LINE: str(parser.CurrentLineNumber)})

    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda tag: builder.end(tag.lower())
    parser.CharacterDataHandler = builder.data
    parser.CommentHandler = lambda comment: builder.data("\n" * comment.count("\n"))
    try:
        parser.Parse(without_declaration(text), True)
    except expat.ExpatError as error:
        problem = f"the XML is incomplete or not valid ({expat.ErrorString(error.code)})"
        raise damaged(f"line {error.lineno}", problem) from None
    return builder.close()


def find(root: Element, path: str) -> Element | None:
    """Follow an XPath from the top of the file. Only its quoted values are case-sensitive."""
    top = Element("")
    top.append(root)
    steps = re.sub(r"""("[^"]*"|'[^']*')|[^"']+""", lambda m: m[1] or m[0].lower(), path)
    try:
        return top.find("." + steps)
    except (SyntaxError, KeyError, TypeError):
        return None


def place_of(element: Element) -> str:
    """Name the line on which an element starts."""
    return f"line {element.get(_LINE)}"


def numbers_in(element: Element) -> TextStream:
    """Return the numbers in the text of an element, with their lines in the file."""
    return TextStream(b"\n" * (int(element.attrib[_LINE]) - 1) + (element.text or "").encode())


def counts_in(element: Element, attribute: str) -> list[int]:
    """Read the counts in an attribute. There are none if it is absent."""
    value = element.get(attribute.lower(), "")
    if not re.fullmatch(r"(?:[0-9]{1,18}(?:\s+|$))*", value):
        raise damaged(place_of(element), f"{attribute}={value[:30]!r} is not a usable count")
    return [int(word) for word in value.split()]
