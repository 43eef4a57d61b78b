"""`info`: what a model holds, without exploring it, or how far a stored run has got."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from subreach.model import limits
from subreach.model.definition import Model, ModelDefinition, ParsedModel
from subreach.model.families import FAMILIES
from subreach.model.formats.reading import find_property
from subreach.model.language.expressions import INT_MAX, INT_MIN, Variable
from subreach.model.language.properties import Declared
from subreach.runtime.errors import InputError, MissingConstantsError, StoreError, UnsupportedError
from subreach.runtime.wording import counted

from .loading import PathLike, load_definition, parse_model
from .location import Location
from .manifest import MANIFEST, Manifest, corrupt, read_manifest

RUN_STORE = "run store"  # the format of such a description


def _range_text(variable: Variable) -> str:
    """Words the values of a variable, as in "0..8", "1.." or "bool"."""
    if variable.type != "int" or (variable.low, variable.high) == (INT_MIN, INT_MAX):
        return variable.type
    low = "" if variable.low == INT_MIN else variable.low
    high = "" if variable.high == INT_MAX else variable.high
    return f"{low}..{high}"


def _problem(declared: Declared, model: ModelDefinition | None) -> str | None:
    """Says why a property cannot be checked, if that is known. `model` is None while constants are missing."""
    try:
        if model:
            find_property(model, declared.name)
        else:
            declared.read()
    except MissingConstantsError:
        return None  # those are reported on their own
    except UnsupportedError as error:
        return error.message
    except InputError as error:
        return error.message if model else None  # without the model, the missing constants may be to blame
    return None


def _run_description(location: Location, manifest: Manifest) -> dict[str, Any]:
    """Gives the question of a stored run and its last bounds. Before the first commit, they are None."""
    description: dict[str, Any] = {
        "format": RUN_STORE,
        "model": None,
        "constants": {},
        "property": None,
        "lower": None,
        "upper": None,
        "sizes": {"rounds": 0, "explored states": sum(part.states for part in manifest.parts)},
    }
    content = manifest.content
    if not content:
        return description
    try:
        description["sizes"]["rounds"] = int(content["course"]["round"])
        return description | {
            "model": content["name"],
            "constants": dict(content["constants"]),
            "property": content["property"],
            "lower": float(content["reached"]["lower"]),
            "upper": float(content["reached"]["upper"]),
        }
    except (KeyError, TypeError, ValueError):
        raise corrupt(location, "the manifest does not describe a run") from None


def _refuse_folder_of_stores(location: Location) -> None:
    """A sweep, and a check of several operators, keep each run in a folder of its own."""
    inner = sorted(Path(location.address).glob(f"*/{MANIFEST}")) if location.is_local else []
    if inner:
        example = os.path.join(location.name, inner[0].parent.name)
        raise StoreError(
            f"this folder holds {counted(len(inner), 'store')}; name one, such as {example}", location.name
        )


def _stored_run(source: object) -> dict[str, Any] | None:
    """Describes the run that is stored under this name. Gives None for anything else."""
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else ""
    if not ("://" in name or os.path.isdir(os.path.expanduser(name))):
        return None
    location = Location.of(name)
    manifest = read_manifest(location)
    if manifest is None and name not in FAMILIES:
        _refuse_folder_of_stores(location)
    return _run_description(location, manifest) if manifest and manifest.kind == "run" else None


def info(
    model: Model | PathLike, constants: Mapping[str, Any] | None = None, properties: PathLike | None = None
) -> dict[str, Any]:
    """Describes the model's format, type, constants, variables, labels and properties, without exploring it.

    Of a run's store, it gives the model, the constants, the property, the last bounds and the effort so far.

    Args:
        model: A Model, anything that `load` reads, or the store of a run.
        constants, properties: As for `load`. Constants may be left open.

    >>> subreach.info("polling")["variables"]["q1"]
    '0..8'
    """
    run = _stored_run(model)
    if run and (constants or properties):
        raise InputError("a stored run has its own constants and property; give neither", str(model))
    if run:
        return run
    if isinstance(model, Model):
        ready = load_definition(model, constants, properties)
        document = ParsedModel("Python", ready.type, ready.scope, ready.variables, lambda: ready)
    else:
        document = parse_model(model, constants, properties)
    with limits.nesting_room(str(model)):
        try:
            loaded = document.instantiate()
        except MissingConstantsError:
            loaded = None
        scope = document.scope
        variables: dict[str, str | None] = dict.fromkeys(document.variables)
        sizes = dict(document.sizes)
        if loaded:
            variables = {variable.name: _range_text(variable) for variable in loaded.layout.variables}
            sizes["initial states"] = len(loaded.initial)
        return {
            "format": document.format,
            "type": document.type,
            "constants": scope.constants.known_values(),
            "missing": scope.constants.missing(),
            "variables": variables,
            "labels": list(scope.labels),
            "rewards": list(scope.rewards),
            "properties": [
                {"name": declared.name, "text": declared.text, "problem": _problem(declared, loaded)}
                for declared in scope.properties
            ],
            "sizes": sizes,
        }
