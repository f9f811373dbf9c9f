"""Changing values in a site file's text while its comments, order and layout stay as the user left them."""

import copy
import os
from collections.abc import Iterator, Mapping
from functools import reduce
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel

from sunahead.config.document import Document, DocumentError, Keys, parse_document
from sunahead.config.site import Site
from sunahead.home import expand_home


def with_values(text: str, values: Mapping[Keys, Any]) -> str:
    """Return a site file's text with each value set, and any section on the way to it added."""
    windows = "\r\n" in text
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\n") + "\n"
    for keys, value in values.items():
        document = parse_document(text)
        wanted = copy.deepcopy(document.data)
        reduce(_section, keys[:-1], wanted)[keys[-1]] = parse_document(_inline(value)).data
        text = _edited(text, document, keys, value)
        if not _holds(text, wanted):  # the value is shared through an alias, so write everything out
            text = yaml.safe_dump(wanted, sort_keys=False, allow_unicode=True)
    return text.replace("\n", "\r\n") if windows else text


def moved_paths(text: str, site: Site, folder: Path) -> dict[Keys, str]:
    """Return new values for the relative paths that would point elsewhere from a copy in `folder`."""
    nodes = parse_document(text).nodes
    return {
        keys: os.path.abspath(path)  # noqa: PTH100 (`resolve` would follow links)
        for keys, path in _paths(site, ())
        if keys in nodes and nodes[keys][1].tag != "tag:yaml.org,2002:null"
        if folder.resolve() / expand_home(nodes[keys][1].value) != path
    }


def _paths(value: Any, keys: Keys) -> Iterator[tuple[Keys, Path]]:
    if isinstance(value, Path):
        yield keys, value
    elif isinstance(value, BaseModel | tuple):
        for key, inner in value if isinstance(value, BaseModel) else enumerate(value):
            yield from _paths(inner, (*keys, key))


def _section(parent: Any, key: str | int) -> Any:
    if isinstance(parent, dict) and parent.get(key) is None:
        parent[key] = {}
    return parent[key]


def _holds(text: str, data: Any) -> bool:
    try:
        return parse_document(text).data == data
    except DocumentError:
        return False


def _edited(text: str, document: Document, keys: Keys, value: Any) -> str:
    known = max(n for n in range(len(keys) + 1) if keys[:n] in document.nodes)
    key, node = document.nodes[keys[:known]]
    start, end, missing = node.start_mark.index, _end(node), keys[known:]
    nested = reduce(lambda inner, name: {name: inner}, reversed(missing), value)
    if isinstance(node, yaml.MappingNode) and node.flow_style:
        entry = _inline(nested)[1:-1] + (", " if node.value else "")
        return text[: start + 1] + entry + text[start + 1 :]
    if isinstance(node, yaml.MappingNode):
        indent = node.value[0][0].start_mark.column
    elif missing and start == end:  # a section with nothing below it
        indent = key.start_mark.column + 2
    elif isinstance(node, yaml.SequenceNode) and not node.flow_style:
        return f"{text[: key.end_mark.index]}: {_inline(nested)}{text[end:]}"
    else:
        return text[:start] + " " * (start == end) + _inline(nested) + text[end:]
    lines = [f"{' ' * (indent + 2 * depth)}{name}:" for depth, name in enumerate(missing)]
    after = text.index("\n", end - 1) + 1
    return text[:after] + "\n".join(lines) + f" {_inline(value)}\n" + text[after:]


def _end(node: Any) -> int:
    """Return where a node's last value ends. A block's own end lies past the comments that follow it."""
    if isinstance(node, yaml.ScalarNode) or node.flow_style:
        return node.end_mark.index
    return _end(node.value[-1][1] if isinstance(node, yaml.MappingNode) else node.value[-1])


def _inline(value: Any) -> str:
    return yaml.safe_dump([value], default_flow_style=True, allow_unicode=True, width=10**6).strip()[1:-1]
