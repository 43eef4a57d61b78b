"""Reads a model file of any format, and finds the property that the user means. Readers are imported late."""

import numbers
import re
from pathlib import Path
from typing import TYPE_CHECKING

from subreach.model import limits
from subreach.model.controlling import under_policy
from subreach.model.definition import EVALUATING, ModelDefinition, ParsedModel
from subreach.model.explicit import ExplicitModel, explicit_model
from subreach.model.language.constants import Given
from subreach.model.language.properties import Declared, Formula
from subreach.model.settling import settle
from subreach.runtime.errors import InputError, unknown

from .files import Format, detect_format, read_text

if TYPE_CHECKING:
    from subreach.model.formats.prism.policies import PolicyText


def _read_listing(path: Path, format_: Format) -> ExplicitModel:
    if format_ == "imca":
        from subreach.model.formats.explicit.imca import read_imca

        return read_imca(path)
    if format_ == "drn":
        from subreach.model.formats.explicit.drn import read_drn

        return read_drn(path)
    if format_ == "tra":
        from subreach.model.formats.explicit.tra import read_tra

        return read_tra(path)
    from subreach.model.formats.explicit.umb import read_umb

    return read_umb(path)


def _parse_prism(path: Path, given: Given) -> ParsedModel:
    """Parses a text that no other reader has claimed. If that fails, it may be in another tool's format."""
    from subreach.model.formats.prism.reader import read_prism

    text = read_text(path)
    try:
        return read_prism(text, str(path), given)
    except InputError:
        from subreach.model.formats.foreign import refuse_foreign_format

        refuse_foreign_format(text, path)
        raise


def parse_model_file(path: Path, given: Given) -> ParsedModel:
    """Parses a file of any format. `given` holds the user's values for its constants."""
    format_ = detect_format(path)
    if format_ == "prism":
        return _parse_prism(path, given)
    if format_ == "jani":
        from subreach.model.formats.jani.reader import read_jani

        return read_jani(read_text(path), str(path), given)
    listing = _read_listing(path, format_)
    model = explicit_model(listing)
    model.scope.constants.given.update(given)
    sizes = {"states": listing.states, "choices": len(listing.source), "transitions": len(listing.weight)}
    return ParsedModel(format_.upper(), model.type, model.scope, model.variables, lambda: model, sizes)


def names_in(text: str) -> set[str]:
    """The identifiers, outside quotes and comments, of properties in PRISM's syntax."""
    return set(re.findall(r"\b[A-Za-z_]\w*", re.sub(r'"[^"\n]*"|//[^\n]*', " ", text)))


def add_properties(document: ParsedModel, path: Path) -> set[str]:
    """Adds the properties of a file to a model. Returns the identifiers that they use."""
    from subreach.model.formats.prism.property_file import read_property_file

    text = read_text(path)
    read_property_file(text, str(path), document.scope)
    return names_in(text)


def apply_policy(model: ModelDefinition, written: "PolicyText", semantics: str) -> ModelDefinition:
    """Reads a policy in the terms of a model, and returns the model under it."""
    from subreach.model.formats.prism.policies import read_rules

    with EVALUATING, limits.nesting_room(written.name):
        return under_policy(model, read_rules(written, model.scope), semantics)


def _numbered(model: ModelDefinition, number: int) -> Declared:
    listed = model.scope.properties[model.scope.numbered_from :]
    if not 1 <= number <= len(listed):
        raise InputError(f"there is no property {number}; there are {len(listed)}, numbered from 1", model.name)
    return listed[number - 1]


def _default_property(model: ModelDefinition) -> str:
    """The name of the model's default property, or of its only one."""
    names = model.properties
    if "default" in names:
        return "default"
    if len(names) == 1:
        return names[0]
    choice = f"one of {', '.join(names)}, or a formula" if names else "a formula"
    label = model.labels[0] if model.labels else "goal"
    example = f'Pmax=? [F<=1 "{label}"]'
    raise InputError(f"name a property with -p: {choice} such as '{example}'", model.name)


def _read_property(model: ModelDefinition, text: str) -> Formula:
    """Reads the property that a text names, numbers or spells out."""
    declared = {entry.name: entry for entry in model.scope.properties}
    name = text.strip().strip('"')
    if name in declared:
        return declared[name].read()
    if re.fullmatch(r"[0-9]{1,9}", name):
        return _numbered(model, int(name)).read()
    if re.fullmatch(r"[\w./~-]+\.(csl|pctl|props?)", name):
        raise InputError(f"'{name}' looks like a property file; give it after the model, or with --properties")
    if re.fullmatch(r"[\w.-]*", name):
        raise unknown("property", name, declared, model.name)
    from subreach.model.formats.prism.property_file import read_formula

    return read_formula(text, model.scope)


def find_property(model: ModelDefinition, text: str | int | None) -> Formula:
    """The property of that name or number, or that formula. Without `text`, the only or the default property."""
    with EVALUATING, limits.nesting_room("property"):
        if isinstance(text, numbers.Integral) and not isinstance(text, bool):
            return settle(model, _numbered(model, int(text)).read())
        if not isinstance(text, str | None):
            raise InputError(f"a property is a formula, a name or a number, but not {type(text).__name__}")
        return settle(model, _read_property(model, _default_property(model) if text is None else text))
