"""The one reader of YAML: names stay text, numbers are decimal, and aliases are bounded."""

import re
from collections.abc import Iterable
from typing import Any

import yaml

from hebtorch.support.errors import InputError
from hebtorch.support.files import PathLike, read_text

_TEXT, _WHOLE, _REAL, _NULL, _MERGE, _DATE = (
    f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "null", "merge", "timestamp")
)
# With its aliases written out, a file may be this many times as long, or have this many characters.
_MOST_GROWTH, _ALWAYS_ALLOWED = 20, 20_000


class _Loader(yaml.SafeLoader):
    """Reads ``1e-3`` and ``010`` as people mean them; dates and ``1:30`` stay text."""

    def resolve(self, kind: type[yaml.Node], value: Any, implicit: Any) -> str:
        tag = super().resolve(kind, value, implicit)
        return _TEXT if tag == _DATE or (tag in (_WHOLE, _REAL) and ":" in value) else tag

    def construct_whole(self, node: yaml.ScalarNode) -> int:
        digits = node.value.replace("_", "")
        return int(digits) if digits.lstrip("+-").isdecimal() else self.construct_yaml_int(node)


_Loader.add_constructor(_WHOLE, _Loader.construct_whole)
_Loader.add_implicit_resolver(_WHOLE, re.compile(r"^[-+]?0\d+$"), list("-+0"))
_Loader.add_implicit_resolver(
    _REAL, re.compile(r"^[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def read_yaml(path: PathLike, names: Iterable[str] = ()) -> dict[str, Any]:
    """The mapping in a YAML file. Object tags, and a key given twice, are refused.

    Keys are always text, and so are the values at ``names``, whatever they look like. A place is
    written as ``methods.name``: in any letter case, through lists, and with ``*`` for any key.
    """
    # No-break spaces come with text copied from a web page.
    text = read_text(path).replace("\N{NO-BREAK SPACE}", " ")
    try:
        loader = _Loader(text)
        if (root := loader.get_single_node()) is not None:
            _check(root, max(_MOST_GROWTH * len(text), _ALWAYS_ALLOWED), {})
            for place in names:
                root = _with_text(root, place.casefold().split("."))
        content = root and loader.construct_document(root)
    except (yaml.YAMLError, RecursionError, ValueError, KeyError, AttributeError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}" if mark else str(path)
        raise InputError(
            f"{place}: {getattr(error, 'problem', None) or error}. "
            "Write plain YAML: indented with spaces, without object tags."
        ) from error
    if not isinstance(content, dict):
        raise InputError(f"{path} holds no settings. Write it as 'key: value' lines.")
    return content


def _check(node: yaml.Node, limit: int, lengths: dict[yaml.Node, int | None]) -> int:
    """A node's length with its aliases written out. ``lengths`` has None for its ancestors."""
    if node not in lengths:
        lengths[node] = None
        if isinstance(node, yaml.MappingNode):
            _check_keys(node)
            children = [child for pair in node.value for child in pair]
        else:
            children = node.value if isinstance(node, yaml.SequenceNode) else []
        own = len(node.value) if isinstance(node, yaml.ScalarNode) else 0
        lengths[node] = 1 + own + sum(_check(child, limit, lengths) for child in children)
    if (length := lengths[node]) is None:
        raise _fault("an alias stands for something that holds it", node)
    if length > limit:
        raise _fault(f"its aliases stand for over {limit:,} characters", node)
    return length


def _check_keys(mapping: yaml.MappingNode) -> None:
    seen = set()
    for number, (key, value) in enumerate(mapping.value):
        if isinstance(key, yaml.ScalarNode):
            if key.value in seen:
                raise _fault(f"{key.value!r} is given twice", key)
            seen.add(key.value)
            mapping.value[number] = key if key.tag == _MERGE else _as_text(key), value


def _with_text(node: yaml.Node, place: list[str]) -> yaml.Node:
    """A copy, since an alias may use the same node elsewhere, as a number."""
    if isinstance(node, yaml.ScalarNode):
        return node if place or node.tag == _NULL else _as_text(node)
    if isinstance(node, yaml.SequenceNode):
        content: list[Any] = [_with_text(item, place) for item in node.value]
    else:
        content = [(key, _below(key, value, place)) for key, value in node.value]
    return type(node)(node.tag, content, node.start_mark, node.end_mark)


def _below(key: yaml.Node, value: yaml.Node, place: list[str]) -> yaml.Node:
    if key.tag == _MERGE:
        return _with_text(value, place)
    is_on_the_way = bool(place) and place[0] in ("*", str(key.value).strip().casefold())
    return _with_text(value, place[1:]) if is_on_the_way else value


def _as_text(node: yaml.ScalarNode) -> yaml.ScalarNode:
    is_object = not node.tag.startswith("tag:yaml.org,2002:") or "python" in node.tag
    return node if is_object else yaml.ScalarNode(_TEXT, node.value, node.start_mark, node.end_mark)


def _fault(problem: str, node: yaml.Node) -> yaml.YAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)
