"""YAML as people save it."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

# Later versions add keys, so earlier ones read as they stand. A training of version 1 has the paper's steps.
FORMAT_VERSION = 3
_PACKAGE = Path(__file__).resolve().parents[1]

Migration = Callable[[dict[str, Any]], dict[str, Any]]


class _Loader(yaml.SafeLoader):
    """Reads ``1e-3`` as a number but a name such as ``010`` or ``no`` as text, and refuses repeated keys."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        names = [key.value for key, _ in node.value]
        for index, name in enumerate(names):
            if name in names[:index]:
                line = node.value[index][0].start_mark.line + 1
                raise yaml.YAMLError(f"the key {name!r} is given a second time on line {line}")
        return super().construct_mapping(node, deep)

    def construct_document(self, node: yaml.Node) -> Any:
        entries = [entry for listed in _values(node, "estimators") for entry in _items(listed)]
        labels = [*_values(node, "output"), *(v for part in (node, *entries) for v in _values(part, "name"))]
        for label in labels:
            if isinstance(label, yaml.ScalarNode) and not label.tag.endswith(":null"):
                label.tag = self.DEFAULT_SCALAR_TAG
        return super().construct_document(node)


def _values(node: yaml.Node, name: str) -> list[yaml.Node]:
    pairs = node.value if isinstance(node, yaml.MappingNode) else []
    return [value for key, value in pairs if key.value == name]


def _items(node: yaml.Node) -> list[yaml.Node]:
    return node.value if isinstance(node, yaml.SequenceNode) else [node]


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)


def bundled_configs() -> Path:
    """``configs/``: inside an installed package, or beside the package in a checkout."""
    return _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def read_config(name: str | Path, from_version_1: Migration | None = None) -> dict[str, Any]:
    """The settings in a file, or in the bundled config of that name."""
    path = Path(name)
    bundled = bundled_configs() / f"{str(name).removeprefix('configs/').removesuffix('.yaml')}.yaml"
    if not path.is_file():
        if not bundled.is_file():
            raise FileNotFoundError(f"no config file at {name}")
        path = bundled
    try:
        # Given bytes, the parser tells UTF-8 from UTF-16 by the byte-order mark.
        settings = yaml.load(path.read_bytes(), _Loader)
    except yaml.reader.ReaderError as error:
        raise ValueError(
            f"{path} is not UTF-8 or UTF-16 text at byte {error.position}; save it as UTF-8"
        ) from None
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if settings is None:
        raise ValueError(f"{path} is empty: it holds no settings. Leave --config out to run the defaults")
    if not isinstance(settings, dict):
        raise ValueError(f"{path} must hold 'key: value' lines, not a {type(settings).__name__}")
    version = _checked_version(path, settings.pop("format_version", FORMAT_VERSION))
    return from_version_1(settings) if from_version_1 and version == 1 else settings


def _checked_version(path: Path, version: object) -> int:
    if version is None:
        raise ValueError(f"format_version in {path} has no value; write {FORMAT_VERSION}, or remove the line")
    try:
        number = float(str(version))
    except ValueError:
        raise ValueError(f"format_version in {path} must be a whole number, got {version!r}") from None
    if number not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path} has format_version {version}, and this release reads up to {FORMAT_VERSION}"
        )
    return int(number)


def config_text(dumped: str, version: int = FORMAT_VERSION) -> str:
    """A parser's YAML dump as a versioned config file."""
    return f"format_version: {version}\n{dumped}"
