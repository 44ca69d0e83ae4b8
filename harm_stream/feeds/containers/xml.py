"""XML, with no entities and within limits."""

import io
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser, iterparse

from harm_stream.errors import InputError
from harm_stream.feeds.containers.sources import MEGABYTE, ByteSource
from harm_stream.feeds.containers.unread import UnreadFormatError

_FILE_BYTES = 50 * MEGABYTE
_DEPTH = 200
_ROOT_WITHIN_BYTES = 200_000


def document(source: ByteSource, root_name: bytes, otherwise: str) -> Element:
    """The whole tree. A file whose start does not hold the root's name is refused unparsed, as `otherwise`."""
    if root_name not in source.peek(_ROOT_WITHIN_BYTES):
        raise UnreadFormatError(f"{source.name}: this is {otherwise}")
    text = source.whole(_FILE_BYTES)
    declared_from = text.lstrip()  # nothing may come before the declaration
    lines_above = text.count(b"\n", 0, len(text) - len(declared_from))
    parser = DefusedXMLParser(target=TreeBuilder(), encoding="utf-8" if source.is_recoded else None, forbid_dtd=True)
    depth = 0
    try:
        for event, element in iterparse(io.BytesIO(declared_from), ("start", "end"), parser):
            root: Element = element  # it is the last to end
            depth += 1 if event == "start" else -1
            if depth > _DEPTH:
                raise InputError(f"{source.name}: the XML is nested deeper than the limit of {_DEPTH}")
    except ParseError as error:
        line, _ = error.position
        cause, _, _ = str(error).partition(":")
        raise InputError(f"{source.name}, line {lines_above + line}: the XML is damaged: {cause}") from None
    except DefusedXmlException:
        raise InputError(f"{source.name}: the XML has a DOCTYPE, which could define entities. Take that out") from None
    except InputError:
        raise
    except (LookupError, ValueError):
        raise InputError(f"{source.name}, line 1: the XML declares an encoding that cannot be read") from None
    if root.tag.rpartition("}")[2] != root_name.decode():  # a stylesheet names it too
        raise UnreadFormatError(f"{source.name}: this is {otherwise}")
    return root
