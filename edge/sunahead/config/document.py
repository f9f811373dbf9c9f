"""The YAML of a site file: parsed within limits, with the place of every key kept for messages and edits."""

import re
from dataclasses import dataclass, field
from typing import Any

import yaml

MAX_DEPTH = 16
MAX_VALUES = 10_000  # with aliases expanded

Keys = tuple[str | int, ...]  # the way to a value, such as ("plant", "more_arrays", 0, "dc_kw")

_WHOLE = re.compile(r"[-+]?(0|[1-9][0-9]{0,17})")
_DECIMAL = re.compile(r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_QUOTE_IT = "put the value in quotes"


class DocumentError(Exception):
    def __init__(self, line: int, problem: str) -> None:
        super().__init__(problem)
        self.line = line


@dataclass
class Document:
    data: Any = None
    nodes: dict[Keys, tuple[yaml.Node, yaml.Node]] = field(default_factory=dict)  # of each key and its value

    def line(self, keys: Keys) -> int:
        return self.nodes[keys][0].start_mark.line + 1 if keys in self.nodes else 1


def parse_document(text: str) -> Document:
    """Return a text's mappings, lists, numbers and strings, or raise DocumentError.

    All other words stay strings, for each field's type to read. YAML 1.1 alone would make false of
    the name `no`, and 56 of the azimuth `070`.
    """
    # Swaps of equal length, so that places hold: undecodable bytes, and no-break spaces from web pages.
    text = re.sub("[\ud800-\udfff]", "\ufffd", text).replace(":\xa0", ": ")
    text = re.sub(r"(?m)^[ \xa0]+|^[ \t\xa0]+(?=#|\r?$)", lambda spaces: " " * len(spaces[0]), text)
    try:
        root = yaml.compose(text, _Loader)
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise DocumentError(line, "this is not plain text; save the file as UTF-8 text") from None
    except (ValueError, OverflowError):  # an escape past the end of Unicode
        raise DocumentError(1, "a backslash starts no valid escape; use single quotes") from None
    document = Document()
    if root is not None:
        document.data = _plain(root, root, (), document)
    return document


class _Loader(yaml.SafeLoader):
    _depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        event = self.peek_event()
        line = event.start_mark.line + 1
        if self._depth > MAX_DEPTH:
            raise DocumentError(line, f"values are nested more than {MAX_DEPTH} deep; check the brackets")
        if isinstance(event, yaml.AliasEvent) and event.anchor not in self.anchors:
            raise DocumentError(line, f"a * refers to no anchor; {_QUOTE_IT}")
        if getattr(event, "tag", None) not in (None, "tag:yaml.org,2002:str"):
            raise DocumentError(line, f"a ! starts a YAML tag, which site files do not use; {_QUOTE_IT}")
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node


def _plain(key: yaml.Node, node: yaml.Node, keys: Keys, document: Document) -> Any:
    document.nodes[keys] = key, node
    if len(keys) > MAX_DEPTH or len(document.nodes) > MAX_VALUES:
        limits = f"{MAX_VALUES} values or {MAX_DEPTH} levels"
        raise DocumentError(document.line(keys), f"the file expands to over {limits}; check its aliases")
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, item, (*keys, n), document) for n, item in enumerate(node.value)]
    if isinstance(node, yaml.MappingNode):
        return {name: _plain(*pair, (*keys, name), document) for name, pair in _pairs(node).items()}
    return _scalar(node)


def _pairs(mapping: yaml.Node, may_merge: bool = True) -> dict[str, tuple[yaml.Node, yaml.Node]]:
    """Return a mapping's key and value nodes by name, with those that `<<: *anchor` brings in."""
    pairs: dict[str, tuple[yaml.Node, yaml.Node]] = {}
    for key, value in mapping.value:
        line = key.start_mark.line + 1
        if not isinstance(key, yaml.ScalarNode):
            raise DocumentError(line, f"a key must be a plain word; if this is a value, {_QUOTE_IT}")
        if key.value in pairs:
            first = pairs[key.value][0].start_mark.line + 1
            raise DocumentError(line, f"{shown_key(key.value)} is also set on line {first}; keep one of them")
        pairs[key.value] = key, value
    if "<<" not in pairs:
        return pairs
    key, merged = pairs.pop("<<")
    if not may_merge or not isinstance(merged, yaml.MappingNode):
        raise DocumentError(
            key.start_mark.line + 1, "<< takes one section that has no << itself; write it out"
        )
    return _pairs(merged, may_merge=False) | pairs


def _scalar(node: Any) -> str | float | None:
    if "\ufffd" in node.value:
        raise DocumentError(node.start_mark.line + 1, "a character is not UTF-8; save the file as UTF-8")
    if "\0" in node.value or re.search("[\ud800-\udfff]", node.value):
        raise DocumentError(node.start_mark.line + 1, "a backslash starts an escape; use single quotes")
    if node.style:
        return node.value
    if node.tag.endswith(":null"):
        return None
    if _WHOLE.fullmatch(node.value):
        return int(node.value)
    return float(node.value) if _DECIMAL.fullmatch(node.value) else node.value


def shown_key(name: str | int) -> str:
    """Return a key fit for a message. With no space after its colon, a key takes in its value."""
    return re.sub(r"[^\w. <>-]", "?", re.split("[:=]", str(name))[0][:40])


def _syntax_error(error: yaml.MarkedYAMLError, text: str) -> DocumentError:
    """Say what to mend. PyYAML's own message quotes the line, which may hold a password."""
    problem, context = error.problem or "", error.context or ""
    unclosed = "flow" in context or "quoted" in context or "simple key" in context
    mark = (error.context_mark if unclosed else None) or error.problem_mark
    if "'\\t'" in problem:
        remedy = "YAML does not allow this tab; use spaces"
    elif "escape" in problem:
        remedy = "a backslash starts no valid escape; use single quotes"
    elif "quoted" in context:
        remedy = "a quotation mark is never closed; close it"
    elif "flow" in context:
        remedy = "a bracket is not closed, or a comma is missing inside it; mend it"
    elif "simple key" in context:
        remedy = "expected `key: value`; add the colon and a space after it, or start a comment with #"
    elif "single document" in context:
        remedy = "a second YAML document starts here; keep one site in a file"
    elif "cannot start any token" in problem:
        fence = mark is not None and text[mark.index :].startswith("```")
        remedy = "remove the ``` lines" if fence else f"no value may start with this character; {_QUOTE_IT}"
    else:
        remedy = (
            "not valid YAML; on this line and the one above, indent keys like their neighbours, "
            "put a space after each colon, and quote values that hold `: `"
        )
    return DocumentError(mark.line + 1 if mark else 1, remedy)
