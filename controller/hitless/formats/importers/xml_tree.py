"""XML as a tree, with no entities to expand."""

from xml.etree import ElementTree

from hitless.model.errors import ScenarioError


def parse_xml(text: str) -> ElementTree.Element:
    if "<!ENTITY" in text:
        raise ScenarioError("declares XML entities, which are not read. Remove its DOCTYPE")
    try:
        return ElementTree.fromstring(text.lstrip())
    except (ElementTree.ParseError, UnicodeError) as error:
        line = getattr(error, "position", [0])[0]
        raise ScenarioError(f"is not valid XML ({error}). Correct it", line=line) from None


def tag_of(element: ElementTree.Element) -> str:
    """The element's name without its namespace."""
    return element.tag.rpartition("}")[2]
