"""Parsing XML that cannot be trusted: entities are refused, and the size is limited."""

import io
import re
from xml.etree.ElementTree import Element, ParseError

from scenarios import limits
from scenarios.errors import InputError
from scenarios.files.text import decode


def parse_xml(content: bytes, source: str, encoding: str | None, limit: limits.Limit) -> Element:
    """The document without namespaces. Entities are refused, never expanded."""
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import iterparse

    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", content)
    if declared and not declared[1].lower().startswith(b"utf"):
        encoding = encoding or declared[1].decode()
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", decode(content, source, encoding))
    limit.check(text.count("<Placemark") + text.count("<wpt") + text.count("<trkpt"), source)
    depth = 0
    try:
        for event, element in iterparse(io.StringIO(text), events=("start", "end")):
            depth += 1 if event == "start" else -1
            limits.NESTING.check(depth, source)
            element.tag = element.tag.rpartition("}")[2]
    except DefusedXmlException:
        cause = "declares XML entities, which are never expanded"
        raise InputError(source, cause, "Remove the DOCTYPE, and write the values out.") from None
    except ParseError as error:
        raise InputError(source, f"is not valid XML: {error}", "Mend that place, or export it again.") from None
    root: Element = element
    return root
