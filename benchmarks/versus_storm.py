"""subreach and Storm side by side: whole processes, a warm kernel cache, the same interval width.

With a folder, runs the listed cases whose files are below it; if there are none, every property of every JANI file
there that needs no constants. Without one, runs the built-in families.
"""

import argparse
import json
import statistics
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import measure

HERE = Path(__file__).parent
FAMILIES = (
    ("polling", "capacity=16,speed=6", 1e-2),
    ("erlang", "k=1000000,T=50", 1e-2),
    ("ftwc", "n=64", 1e-4),
    ("gfs", "servers=30", 1e-4),
    ("sjs", "processors=2,jobs=12,T=3", 1e-4),
)


@dataclass(frozen=True)
class Case:
    name: str
    file: Path
    constants: str
    property: str
    epsilon: float
    relative: bool = False
    negation: str = ""  # what Storm is asked in its place; one minus that is the answer


def cases_in(folder: Path, listed: Path) -> Iterator[Case]:
    files = {path.name: path for path in sorted(folder.rglob("*"))}
    known = [entry for entry in json.loads(listed.read_text()) if entry["file"] in files]
    yield from (Case(**entry | {"file": files[entry["file"]]}) for entry in known)
    for path in () if known else (path for path in files.values() if path.suffix == ".jani"):
        description = measure.run([*measure.SUBREACH, "info", path, "--json"]).output
        for entry in description["properties"] if description and not description["missing"] else ():
            if not entry["problem"]:
                yield Case(f"{path.stem} {entry['name']}", path, "", entry["name"], 1e-6)


def family_cases(scratch: Path) -> Iterator[Case]:
    for family, constants, epsilon in FAMILIES:
        path = scratch / f"{family}.jani"
        measure.run([*measure.SUBREACH, "export", family, "-c", constants, "--out", path])
        yield Case(f"{family} {constants}", path, "", "default", epsilon)


def compare(case: Case, time_limit: float, with_full: bool) -> tuple[float, bool]:
    """The ratio of the times, and whether the answers agree."""
    question = ("check", case.file, "-c", case.constants, "-p", case.property, "--epsilon", case.epsilon)
    question += ("--relative",) * case.relative
    ours = measure.median_of(3, *question)
    asked = (case.file, case.constants, case.negation or case.property, case.epsilon)
    storm = measure.run([sys.executable, HERE / "storm_check.py", *asked], time_limit)
    if case.negation and storm.output:
        storm.output["value"] = 1 - storm.output["value"]
    ratio, margin = storm.seconds / ours.seconds, case.epsilon / 2 * (ours.output["upper"] if case.relative else 1)
    agree = not storm.output or ours.output["lower"] - margin <= storm.output["value"] <= ours.output["upper"] + margin
    shown = f"{ratio:.1f}" if storm.output else f">{ratio:.1f}" if storm.seconds >= time_limit else "Storm failed"
    cells = [
        case.name + ("" if agree else " (the answers differ)"),
        f"{case.epsilon:g}" + " rel." * case.relative,
        f"{storm.output['states']:,}" if storm.output else "-",
    ]
    cells += [f"{storm.seconds:.1f}", f"{storm.gigabytes:.2f}", f"{ours.output['explored']:,}"]
    cells += [f"{ours.seconds:.2f}", f"{ours.gigabytes:.2f}", shown]
    measure.print_row(
        cells + ([f"{measure.subreach(*question, '--explore', 'full').seconds:.2f}"] if with_full else [])
    )
    return ratio if shown != "Storm failed" else 0.0, agree and ours.output["converged"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--cases", type=Path, default=HERE / "speed_set.json", help="the list of cases")
    parser.add_argument("--only", default="", help="names of cases, separated by commas")
    parser.add_argument("--time-limit", type=float, default=900, help="seconds for one run of Storm")
    parser.add_argument("--with-full", action="store_true", help="also time --explore full")
    options = parser.parse_args()
    print(measure.hardware())
    measure.warm_the_kernel_cache()
    titles = ["Case", "Width", "Storm states", "Storm s", "Storm GB", "Explored", "subreach s", "subreach GB", "Ratio"]
    measure.print_header(*titles, *["Full s"] * options.with_full)
    with tempfile.TemporaryDirectory() as scratch:
        cases = cases_in(options.folder, options.cases) if options.folder else family_cases(Path(scratch))
        chosen = (case for case in cases if any(name in case.name for name in options.only.split(",")))
        results = [compare(case, options.time_limit, options.with_full) for case in chosen]
    ratios = [ratio for ratio, _ in results if ratio]
    if not ratios:
        sys.exit("no case was compared; is stormpy installed, and does the folder hold models?")
    print(f"\nGeometric mean {statistics.geometric_mean(ratios):.1f}, least {min(ratios):.1f}")
    sys.exit(0 if all(agree for _, agree in results) else "some answers differ")


if __name__ == "__main__":
    main()
