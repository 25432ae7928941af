"""How Abaqus lets words be spelt: in any letter case, with blanks, and cut short."""

from collections.abc import Iterable

#: The parameters of each keyword that the reader knows.
PARAMETERS = {
    keyword: names.split()
    for keywords, names in {
        "node": "nset input system",
        "element": "type elset input",
        "nset": "nset elset generate instance internal unsorted",
        "elset": "elset generate instance internal unsorted",
        "surface": "name type combine crop internal",
        "part": "name",
        "instance": "name part",
        "include": "input",
        "solidsection beamsection": "elset material composite",
        "shellsection membranesection": "elset material composite nodalthickness shellthickness",
        "tie mpc equation contact contactpair embeddedelement modelchange": "",
        "endpart endinstance ngen nfill ncopy nmap elgen elcopy system": "",
    }.items()
    for keyword in keywords.split()
}


def squeezed(word: str) -> str:
    """Return a word in lower case and without blanks."""
    return "".join(word.split()).lower()


def spelt_out(word: str, known: Iterable[str]) -> str:
    """Return the only known word that starts with a word, and else that word, squeezed."""
    word = squeezed(word)
    matches = [candidate for candidate in known if word and candidate.startswith(word)]
    return matches[0] if len(matches) == 1 else word
