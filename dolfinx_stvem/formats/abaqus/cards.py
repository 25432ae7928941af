"""The syntax of the input files of Abaqus and CalculiX: keyword lines, each with its data lines."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from dolfinx_stvem.formats.abaqus.spelling import PARAMETERS, spelt_out
from dolfinx_stvem.formats.parsing.errors import damaged
from dolfinx_stvem.formats.parsing.streams import TextStream
from dolfinx_stvem.formats.parsing.text import line_at, read_text

_COMMENT = re.compile(rb"(?m)^[ \t]*\*\*[^\n]*")
_FLAGS = b"generate", b"internal", b"unsorted"
#: After a comma at its end, a keyword line goes on if parameters follow.
_KEYWORD_LINE = re.compile(
    rb"(?mi)^[ \t]*\*(?:[^\n]*,[ \t]*\n(?=[^*\n]*=|[ \t]*(?:%b)\b))*[^\n]*"
    % b"|".join(word[:size] for word in _FLAGS for size in range(3, len(word) + 1))
)
_FIELD = re.compile(r'(?:[^,"]|"[^"]*")+')
#: A field that is left empty before a number stands for 0.
_EMPTY_FIELD = re.compile(rb",(?=[ \t]*,[ \t,]*[-+.\d])")


@dataclass(frozen=True)
class Card:
    """A keyword line, and the data in ``text[start:end]``.

    Attributes:
        keyword: The whole keyword, in lower case and without blanks, as are the parameters' names.
        parameters: The value of each parameter, which is empty for a name alone.
        quoted: The parameters whose values are in quotes.
        path: The file of the data, which may be an included one.
    """

    keyword: str
    parameters: dict[str, str]
    quoted: set[str]
    path: Path
    text: bytes
    start: int
    end: int

    @property
    def place(self) -> str:
        """The line of the keyword, as text for a message."""
        return line_at(self.text, self.start)

    @property
    def data(self) -> bytes:
        """The text of the data lines."""
        return self.text[self.start : self.end]

    def required(self, name: str) -> str:
        """Return the value of a parameter that must be there."""
        if not self.parameters.get(name):
            raise damaged(self.place, f"*{self.keyword.upper()} lacks its {name.upper()}=")
        return self.parameters[name]

    def numbers(self) -> TextStream:
        """Return the data, which must be numbers."""
        return TextStream(self.text, self.start, self.end, separators=b",")

    def lines(self) -> list[list[str]]:
        """Return the fields of each data line."""
        return [fields for line in self.data.decode().split("\n") if (fields := _fields(line))]


def read_cards(path: Path) -> list[Card]:
    """Read the cards of a file and of the files that it includes."""
    cards: list[Card] = []
    _add_cards(cards, path, ())
    return cards


def _add_cards(cards: list[Card], path: Path, including: tuple[Path, ...]) -> None:
    """Append the cards of a file. ``including`` is the chain of files that include it."""
    including = (*including, path.resolve())
    text = _EMPTY_FIELD.sub(b",0", _COMMENT.sub(b"", read_text(path)))
    lines = list(_KEYWORD_LINE.finditer(text))
    ends = [*(line.start() for line in lines), len(text)]

    def continue_card(start: int, end: int) -> None:
        """Append data from before or after an ``*INCLUDE``, under the last keyword line."""
        if cards and text[start:end].strip():
            cards.append(replace(cards[-1], path=path, text=text, start=start, end=end))

    continue_card(0, ends[0])
    for line, end in zip(lines, ends[1:], strict=True):
        card = Card(*_keyword(line[0].decode()), path, text, line.end(), end)
        if card.keyword == "include":
            _add_cards(cards, _included(card, including), including)
            continue_card(card.start, card.end)
            continue
        cards.append(card)
        if card.keyword in ("node", "element") and "input" in card.parameters:
            _add_cards(cards, _included(card, including), including)


def _included(card: Card, including: tuple[Path, ...]) -> Path:
    """Find the file that a card names, beside the card's own file or beside the first one."""
    name = card.required("input").replace("\\", "/")
    candidates = card.path.parent / name, including[0].parent / name
    path = next(filter(Path.is_file, candidates), None)
    if path is None:
        raise FileNotFoundError(
            f"{candidates[0]} does not exist. {card.path} includes it ({card.place}): keep the "
            "two together."
        )
    if path.resolve() in including:
        raise damaged(card.place, f"{name} includes itself")
    return path


def _keyword(line: str) -> tuple[str, dict[str, str], set[str]]:
    """Split a keyword line into its keyword, its parameters, and those of them in quotes."""
    first, *fields = _FIELD.findall(line.strip()[1:]) or [""]
    keyword = spelt_out(first.partition("=")[0], PARAMETERS)
    values = {
        spelt_out(name, PARAMETERS.get(keyword, ())): value.strip()
        for name, _, value in (field.partition("=") for field in fields if field.strip())
    }
    quoted = {name for name, value in values.items() if value.startswith('"')}
    return keyword, {name: value.strip('"') for name, value in values.items()}, quoted


def _fields(line: str) -> list[str]:
    return [word for field in _FIELD.findall(line) if (word := field.strip().replace('"', ""))]
