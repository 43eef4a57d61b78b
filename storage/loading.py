"""Finds out what a name stands for: a model file, a store or a built-in family."""

import os
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from subreach.model import limits
from subreach.model.definition import Model, ModelDefinition, ParsedModel, Scope, definition_of, with_own_scope
from subreach.model.families import FAMILIES, parse_family
from subreach.model.formats.files import companion_files
from subreach.model.formats.reading import add_properties, apply_policy, names_in, parse_model_file
from subreach.model.language.builder import ModelBuilder
from subreach.model.language.constants import require_dictionary
from subreach.runtime.errors import InputError, unknown

from .location import Location
from .manifest import MANIFEST

PathLike = str | os.PathLike[str]


def _parse_by_name(name: str, constants: Mapping[str, Any]) -> ParsedModel:
    """Parses a family, a store or a file. A file or a store hides a family of the same name."""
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
    """Lists the local files that loading reads, for no output to overwrite."""
    paths = [Path(name).expanduser() for name in (source, properties) if isinstance(name, str | os.PathLike)]
    paths += [companion.path for path in paths for companion in companion_files(path)]
    return tuple(str(path.absolute()) for path in paths if os.path.exists(path))


def files_of(model: Model | PathLike, properties: PathLike | None) -> tuple[str, ...]:
    """Does what `input_files` does, also for a model that is already loaded."""
    return definition_of(model).files if isinstance(model, Model) else input_files(model, properties)


def _names_in(asked: Iterable[object]) -> set[str]:
    """Collects the names that occur in the formulas among `asked`. The names and numbers of properties have none."""
    formulas = [text for text in asked if isinstance(text, str) and not text.isidentifier()]
    return {name for formula in formulas for name in names_in(formula)}


def _account_for_given(scope: Scope, used: set[str], optional: Collection[str]) -> None:
    """Declares the given constants that are `used`. Of the other undeclared ones, refuses all but the `optional`."""
    known = scope.constants
    known.declare_given(used - scope.terms.keys())
    known.given = {name: value for name, value in known.given.items() if name in known.declared or name not in optional}
    known.refuse_undeclared()


def parse_model(
    source: PathLike,
    constants: Mapping[str, Any] | None,
    properties: PathLike | None,
    optional: Collection[str] = (),
    asked: Iterable[object] = (),
) -> ParsedModel:
    """Parses a model and its property file, and refuses given constants that neither has.

    The constants named in `optional` need not exist. Nor need those that the properties in `asked` use.
    """
    if not isinstance(source, str | os.PathLike):
        advice = "; call its `build`" if isinstance(source, ModelBuilder) else ""
        raise InputError(f"a model is a Model, a path or the name of a family, but not {type(source).__name__}{advice}")
    require_dictionary(constants)
    with limits.nesting_room(os.fspath(source)):
        document = _parse_by_name(os.fspath(source), constants or {})
        used = _names_in(asked)
        if properties is not None:
            used |= add_properties(document, Path(properties).expanduser())
        _account_for_given(document.scope, used - set(document.variables), optional)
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
    return Model(load_definition(source, constants, properties))


def _read(
    source: PathLike,
    constants: Mapping[str, Any] | None,
    properties: PathLike | None,
    defaults: Mapping[str, Any],
    asked: Iterable[object],
) -> ModelDefinition:
    """Reads a model from its file, store or family."""
    given = {**defaults, **(constants or {})} if defaults else constants
    optional = defaults.keys() - (constants or {})
    document = parse_model(source, given, properties, optional, asked)
    with limits.nesting_room(os.fspath(source)):
        model = document.instantiate()
    model.files = input_files(source, properties)
    return model


def _built_again(
    built: ModelDefinition, constants: Mapping[str, Any], defaults: Mapping[str, Any], asked: Iterable[object]
) -> ModelDefinition:
    """A builder's model with other values for its constants."""
    assert built.with_constants
    chosen = {**built.scope.constants.given, **constants}
    model = built.with_constants({**defaults, **chosen})
    model.name = built.name
    _account_for_given(model.scope, _names_in(asked), optional=defaults.keys() - chosen.keys())
    return model


def load_definition(
    model: Model | PathLike,
    constants: Mapping[str, Any] | None,
    properties: PathLike | None,
    asked: Iterable[object] = (),
    defaults: Mapping[str, Any] | None = None,
) -> ModelDefinition:
    """Gives the definition of a model, which is read first unless it is a Model.

    `asked` holds the properties that will be checked, which may have constants of their own. `defaults` are values for
    constants that can still be set and are not given. The model need not have those.
    """
    require_dictionary(constants)
    if not isinstance(model, Model):
        return _read(model, constants, properties, defaults or {}, asked)
    loaded = definition_of(model)
    if properties:
        raise InputError("this model is already loaded; a property file goes to `load`, beside the model's file")
    if loaded.with_constants and (constants or defaults):
        return _built_again(loaded, constants or {}, defaults or {}, asked)
    if not constants:
        return loaded
    fixed = loaded.scope.constants.declared.keys() & constants.keys()
    if fixed:
        advice = "give its file or family in place of the Model, or give the constants to `load`"
        raise InputError(f"this model is already loaded, so {min(fixed)} cannot be set; {advice}")
    loaded = with_own_scope(loaded)
    loaded.scope.constants.given.update(constants)
    _account_for_given(loaded.scope, _names_in(asked), optional=())
    return loaded


def load_under_policy(
    model: Model | PathLike,
    constants: Mapping[str, Any] | None,
    properties: PathLike | None,
    asked: Iterable[object],
    *,
    policy: PathLike | None,
    semantics: str,
) -> ModelDefinition:
    """Does what `load_definition` does, and applies the user's policy if there is one.

    Like a property, a policy may have constants of its own.
    """
    if policy is None:
        return load_definition(model, constants, properties, asked)
    from subreach.model.formats.prism.policies import policy_text

    written = policy_text(policy)
    loaded = load_definition(model, constants, properties, [*asked, written.text])
    controlled = apply_policy(loaded, written, semantics)
    controlled.files += input_files(policy, None)
    return controlled
