"""Reads the unified Markov binary format. Members of the archive are read into memory and never extracted."""

import posixpath
import tarfile
from pathlib import Path
from typing import Any

import numpy as np

from subreach.model.explicit import ExplicitModel
from subreach.model.formats.files import explicit_size_limit, too_large, unpacked
from subreach.model.formats.json_fields import items, member, names, parse_json, typed
from subreach.model.language.network import ModelType
from subreach.runtime.arrays import Array
from subreach.runtime.errors import InputError, UnsupportedError, located

_MEMBERS = 100_000
_WIDEST_VARIABLE = 64


def _read_members(path: Path) -> dict[str, bytes]:
    members, size, limit = {}, 0, explicit_size_limit(path)
    with unpacked(path) as stream:
        try:
            with tarfile.open(fileobj=stream, mode="r|", bufsize=1 << 20) as archive:
                for count, entry in enumerate(archive):
                    size += entry.size
                    if size > limit:
                        raise too_large(path, limit, is_explicit=True)
                    if count > _MEMBERS:
                        raise InputError(f"the archive has more members than the limit of {_MEMBERS:,}")
                    name = posixpath.normpath("/" + entry.name).lstrip("/")
                    content = archive.extractfile(entry) if entry.isreg() else None
                    if content is not None:
                        members[name] = content.read()
        except tarfile.TarError as error:
            raise InputError(f"the archive is truncated or damaged ({error})") from None
        stream.read(1 << 20)  # reaches the compression's own checksum
    return members


class _Archive:
    def __init__(self, path: Path) -> None:
        self.members = _read_members(path)
        self.index = parse_json(self.content("index.json", None).decode(errors="replace"), f"{path}: index.json")

    def content(self, name: str, size: int | None) -> bytes:
        if name not in self.members:
            raise InputError(f"the archive lacks {name}; is it truncated?")
        data = self.members.pop(name)
        if size not in (None, len(data)):
            raise InputError(f"{name} has {len(data)} bytes, but the index calls for {size}")
        return data

    def array(self, name: str, dtype: str, count: int) -> Array:
        return np.frombuffer(self.content(name, count * np.dtype(dtype).itemsize), dtype)

    def bits(self, name: str, count: int) -> Array:
        if name not in self.members:
            return np.zeros(count, bool)
        packed = self.array(name, "u1", -(-count // 64) * 8)
        return np.unpackbits(packed, count=count, bitorder="little").astype(bool)

    def counts(self, name: str, sources: int, targets: int) -> Array:
        """The lengths of a CSR mapping's intervals."""
        if name not in self.members and sources == targets:
            return np.ones(sources, np.int64)
        start = self.array(name, "<i8", sources + 1)
        if start[0] != 0 or start[-1] != targets or (start[1:] < start[:-1]).any():
            raise InputError(f"{name} does not rise from 0 to {targets}")
        return np.diff(start)

    def reals(self, name: str, declared: Any, count: int) -> Array:
        kind = typed(declared, "type", str)
        if kind == "double":
            return self.array(name, "<f8", count).copy()
        if kind in ("int", "uint") and typed(declared, "size", int, 64) == 64:
            return self.array(name, f"<{kind[0]}8", count).astype(float)
        if kind != "rational":
            raise UnsupportedError(f"values of type '{kind}' are unsupported")
        size = typed(declared, "size", int, 128)
        if size <= 0 or size % 128:
            raise InputError("the size of a rational must be a positive multiple of 128")
        data, half = self.content(name, count * size // 8), size // 16
        try:
            if size == 128:
                with np.errstate(all="ignore"):
                    quotients: Array = np.frombuffer(data, "<i8")[::2] / np.frombuffer(data, "<u8")[1::2]
                return quotients
            parts = [data[i : i + half] for i in range(0, len(data), half)]
            pairs = zip(parts[::2], parts[1::2], strict=True)
            return np.array([int.from_bytes(a, "little", signed=True) / int.from_bytes(b, "little") for a, b in pairs])
        except ArithmeticError:
            raise InputError(f"{name} holds a fraction that is not a finite number") from None

    def actions(self, count: int, choices: int, rank: Array) -> tuple[Array, list[str]]:
        """Each choice's action, and their names. Choices without one are named by their rank in the state."""
        folder = "actions/choices/"
        action = self.array(folder + "values.bin", "<u4", choices) if folder + "values.bin" in self.members else rank
        used = int(action.max(initial=0)) + 1
        if action is not rank and used > min(count, choices + _MEMBERS):
            raise InputError(f"{folder}values.bin names an action that does not exist")
        if folder + "strings.bin" not in self.members or action is rank:
            return action, [str(number) for number in range(used)]
        text = self.content(folder + "strings.bin", None)
        lengths = self.counts(folder + "string-mapping.bin", count, len(text))
        ends = np.cumsum(lengths)
        return action, [text[end - n : end].decode(errors="replace") for n, end in zip(lengths, ends, strict=True)]

    def labels(self, states: int) -> dict[str, Array]:
        found = {}
        for key, annotation in typed(typed(self.index, "annotations", dict, {}), "aps", dict, {}).items():
            name = f"annotations/aps/{key}/states/values.bin"
            if "states" in names(annotation, "applies-to"):
                if name not in self.members:
                    self.content(name, None)
                found[typed(annotation, "alias", str, key)] = self.bits(name, states)
        return found

    def rewards(self, states: int, branch_counts: Array, probability: Array) -> dict[str, tuple[Array, Array]]:
        """By state and by choice. A branch's counts with its probability."""
        found, choices = {}, len(branch_counts)
        for key, annotation in typed(typed(self.index, "annotations", dict, {}), "rewards", dict, {}).items():
            of_state, of_choice, of_branch = (
                self.reals(f"annotations/rewards/{key}/{entity}/values.bin", member(annotation, "type"), count)
                if entity in names(annotation, "applies-to")
                else np.zeros(count)
                for entity, count in (("states", states), ("choices", choices), ("branches", len(probability)))
            )
            with np.errstate(all="ignore"):
                mean = np.bincount(np.repeat(np.arange(choices), branch_counts), probability * of_branch, choices)
                found[typed(annotation, "alias", str, key)] = of_state, (of_choice + mean)[branch_counts > 0]
        return found

    def variables(self, states: int) -> dict[str, Array]:
        """The integer and Boolean state variables, if all states have the same ones."""
        classes = items(typed(typed(self.index, "valuations", dict, {}), "states", dict, {}), "classes")
        if len(classes) != 1:
            return {}
        fields, position = [], 0
        for entry in items(classes[0], "variables"):
            if member(entry, "padding", None) is not None:
                position += max(0, typed(entry, "padding", int))
                continue
            kind, optional = typed(member(entry, "type"), "type", str), typed(entry, "is-optional", bool, False)
            size = max(1, typed(entry["type"], "size", int, {"bool": 1, "rational": 128}.get(kind, 64)))
            if kind in ("bool", "int", "uint") and size <= _WIDEST_VARIABLE and not optional:
                fields.append((typed(entry, "name", str), kind, position, size, typed(entry, "offset", int, 0)))
            position += size + optional
        data = self.array("valuations/states/valuations.bin", "u1", states * -(-position // 8)).reshape(states, -1)
        found = {}
        for name, kind, position, size, offset in fields:
            value = np.zeros(states, np.int64)
            for bit in range(size):
                value |= ((data[:, (position + bit) // 8] >> (position + bit) % 8) & 1).astype(np.int64) << bit
            if abs(offset) >= 2**62:
                raise InputError(f"the offset of variable {name} is out of range")
            signed = value << (64 - size) >> (64 - size) if kind == "int" else value
            found[name] = value != 0 if kind == "bool" else signed + offset
        return found


def _model_type(system: Any) -> ModelType:
    time, players = typed(system, "time", str), typed(system, "#players", int)
    if time not in ("stochastic", "urgent-stochastic"):
        raise UnsupportedError(f"a {time}-time model is unsupported; subreach reads ctmc, ctmdp and ma")
    if players > 1 or typed(system, "#observations", int, 0):
        raise UnsupportedError("games and partially observable models are unsupported")
    return "ma" if time == "urgent-stochastic" else "ctmdp" if players else "ctmc"


def read_umb(path: Path) -> ExplicitModel:
    with located(str(path)):
        archive = _Archive(path)
        if typed(archive.index, "format-version", int) > 1:
            raise UnsupportedError(f"UMB version {archive.index['format-version']} is unsupported")
        system = typed(archive.index, "transition-system", dict)
        type_ = _model_type(system)
        states, choices, branches = (typed(system, key, int) for key in ("#states", "#choices", "#branches"))
        # Members of a known size come first, so that a false count is refused before it is allocated.
        target = archive.array("branch-to-target.bin", "<i8", branches)
        exit_rate = archive.reals("state-to-exit-rate.bin", member(system, "exit-rate-type"), states)
        weight = archive.reals("branch-to-probability.bin", member(system, "branch-probability-type"), branches)
        branch_counts = archive.counts("choice-to-branches.bin", choices, branches)
        choice_counts = archive.counts("state-to-choices.bin", states, choices)
        source = np.repeat(np.arange(states), choice_counts)
        timed = archive.bits("state-is-markovian.bin", states) if type_ == "ma" else np.ones(states, bool)
        if type_ != "ctmdp" and (timed & (choice_counts > 1)).any():
            raise InputError("a Markovian state has more than one choice")
        rank = np.arange(choices) - (np.cumsum(choice_counts) - choice_counts)[source]
        action, action_names = archive.actions(typed(system, "#choice-actions", int, 0), choices, rank)
        filled = branch_counts > 0
        return ExplicitModel(
            name=str(path),
            type=type_,
            states=states,
            initial=np.flatnonzero(archive.bits("state-is-initial.bin", states)),
            source=source[filled],
            timed=timed[source[filled]],
            action=action[filled],
            action_names=action_names,
            branch_counts=branch_counts[filled],
            target=target,
            weight=weight,
            place_of_choice=lambda _: str(path),
            exit_rate=exit_rate[source[filled]],
            labels=archive.labels(states),
            variables=archive.variables(states),
            rewards=archive.rewards(states, branch_counts, weight),
        )
