"""XML, read so that no entity is expanded and a file that is cut short still gives what it holds."""

from __future__ import annotations

import re
from xml.etree import ElementTree

_DECLARES_ENTITIES = re.compile(rb"<!ENTITY")
_CUT_SHORT = (3, 5, 6, 20)  # expat's errors: no element found, unclosed token, partial character, unclosed CDATA
_HEAD_BYTES = 20_000  # within which the root and any DOCTYPE begin


def has_root(text: bytes, name: str) -> bool:
    head = text[:_HEAD_BYTES]
    return head.lstrip().startswith(b"<") and re.search(rb"<(\w+:)?%b\b" % name.encode(), head) is not None


def source_of(text: bytes) -> str:
    """Without its declaration, which may name an encoding that the text no longer has."""
    refuse_entities(text)
    return re.sub(r"^\s*<\?xml[^>]*>", "", text.decode()).strip()


def placemark_fields(mark: ElementTree.Element) -> dict[str, str]:
    """The named values of a KML placemark, in either of the two ways of giving them."""
    fields = {each.get("name", ""): each.findtext("value") or "" for each in mark.iter("Data")}
    return fields | {each.get("name", ""): each.text or "" for each in mark.iter("SimpleData")}


def refuse_entities(data: bytes) -> None:
    """A few lines of them can fill all memory, or read another file."""
    if _DECLARES_ENTITIES.search(data) or _DECLARES_ENTITIES.search(data[:_HEAD_BYTES].replace(b"\0", b"")):
        raise ValueError("it declares XML entities, which are never expanded. Save it again without its DOCTYPE.")


def parse_xml(text: bytes, kind: str) -> tuple[ElementTree.Element, bool]:
    """The root, with the namespaces taken off every tag, and whether the text was cut short.

    An element that was never closed has lost its text, so that half a number cannot be read as a whole one.
    """
    parser: ElementTree.XMLPullParser = ElementTree.XMLPullParser(("start", "end"))
    root, unclosed, cut = None, list[ElementTree.Element](), False
    try:
        parser.feed(source_of(text))
        for event, element in parser.read_events():  # type: ignore[misc]
            assert isinstance(element, ElementTree.Element)
            if event == "start":
                element.tag, root = element.tag.rpartition("}")[2], element if root is None else root
                unclosed.append(element)
            else:
                unclosed.pop()
        parser.close()
    except ElementTree.ParseError as error:
        if not (cut := error.code in _CUT_SHORT):
            raise ValueError(f"its {kind} is damaged ({error}). Export it again.") from None
    if root is None:
        raise ValueError(f"its {kind} is cut short before its first element. Export it again.")
    for element in unclosed:
        element.text = None
    return root, cut
