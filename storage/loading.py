"""Finds out what a name stands for: a model file, a store or a built-in family."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from subreach.model import limits
from subreach.model.definition import Model, ModelDefinition, ParsedModel, definition_of
from subreach.model.families import FAMILIES, parse_family
from subreach.model.formats.files import companion_files
from subreach.model.formats.reading import add_properties, parse_model_file
from subreach.runtime.errors import InputError, unknown

from .location import Location
from .manifest import MANIFEST

PathLike = str | os.PathLike[str]


def _open(name: str, constants: Mapping[str, Any]) -> ParsedModel:
    path = Path(name).expanduser()
    if name in FAMILIES and not (path.is_file() or (path / MANIFEST).is_file()):
        return parse_family(name, constants)
    if "://" in name or path.is_dir():
        from .stored_model import read_stored_model

        return read_stored_model(Location.of(name), constants)
    if not path.exists() and name.isidentifier():
        raise unknown("file or family", name, FAMILIES)
    return parse_model_file(path, constants)


def input_files(source: PathLike, properties: PathLike | None) -> tuple[str, ...]:
    """The local files that loading reads, for no output to overwrite."""
    paths = [Path(name).expanduser() for name in (source, properties) if isinstance(name, str | os.PathLike)]
    paths += [companion for path in paths for companion in companion_files(path).values()]
    return tuple(str(path.absolute()) for path in paths if os.path.exists(path))


def parse_model(
    source: PathLike, constants: Mapping[str, Any] | None, properties: PathLike | None, optional: Collection[str] = ()
) -> ParsedModel:
    """The constants named in `optional` need not exist."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a model is a Model, a path or the name of a family, but not {type(source).__name__}")
    if not isinstance(constants, Mapping | None):
        raise InputError("the constants must be a dictionary from names to values")
    with limits.nesting_room(os.fspath(source)):
        document = _open(os.fspath(source), constants or {})
        if properties is not None:
            add_properties(document, Path(properties).expanduser())
        known = document.scope.constants
        known.given = {
            name: value for name, value in known.given.items() if name in known.declared or name not in optional
        }
        known.refuse_undeclared()
    return document


def load(source: PathLike, constants: Mapping[str, Any] | None = None, properties: PathLike | None = None) -> Model:
    """Reads a model, and fills in its constants.

    Args:
        source: A model file, a store, or the name of a built-in family.
        constants: Values by name, as numbers or text.
        properties: A PRISM property file, whose properties can then be checked by name.

    >>> subreach.load("erlang", {"k": 50}).constants["k"]
    50
    """
    return Model(load_with_defaults(source, constants, properties, {}))


def load_with_defaults(
    source: PathLike, constants: Mapping[str, Any] | None, properties: PathLike | None, defaults: Mapping[str, Any]
) -> ModelDefinition:
    given = {**defaults, **(constants or {})} if defaults else constants
    document = parse_model(source, given, properties, defaults.keys() - (constants or {}))
    with limits.nesting_room(os.fspath(source)):
        model = document.instantiate()
    model.files = input_files(source, properties)
    return model


def load_definition(
    model: Model | PathLike, constants: Mapping[str, Any] | None, properties: PathLike | None
) -> ModelDefinition:
    if not isinstance(model, Model):
        return load_with_defaults(model, constants, properties, {})
    if constants or properties:
        raise InputError("this model is already loaded; give constants and a property file to `load`")
    return definition_of(model)
