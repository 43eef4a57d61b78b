"""subreach and Storm side by side: whole processes, a warm kernel cache, the same interval width.

With folders, runs the listed cases whose files are below them; if there are none, every property of every JANI file
there that needs no constants. Without one, runs the built-in families.

Storm's side takes long. `--storm-only --storm-runs FILE` runs it alone, and a later call with that file reuses it.
"""

import argparse
import json
import statistics
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

import measure

HERE = Path(__file__).parent
FAMILIES = (  # each with its constants and the width of the interval
    ("polling", "capacity=16,speed=6", 1e-2),
    ("erlang", "k=1000000,T=50", 1e-2),
    ("ftwc", "n=64", 1e-4),
    ("gfs", "servers=30", 1e-4),
    ("sjs", "processors=2,jobs=12,T=3", 1e-4),
)


@dataclass(frozen=True)
class Case:
    """One question for both tools."""

    name: str
    file: Path
    constants: str
    property: str
    epsilon: float
    relative: bool = False
    negation: str = ""  # what Storm is asked in its place; one minus that is the answer
    storm_error: float = 0.0  # relative; by so much more Storm may be off, where its method has no bound


class Comparison(NamedTuple):
    ratio: float | None  # of Storm's time to ours; None if Storm failed
    is_right: bool  # our run converged, and its interval fits Storm's value if there is one


@dataclass(frozen=True)
class Storm:
    """Runs Storm, unless its file holds a finished run of the same question."""

    python: str  # an interpreter that has stormpy
    time_limit: float
    file: Path | None

    def run(self, case: Case) -> measure.Run:
        question = (case.constants, case.negation or case.property, case.epsilon)
        key = " ".join(map(str, (case.name, *question)))
        kept = json.loads(self.file.read_text()) if self.file and self.file.exists() else {}
        if key in kept and (kept[key]["output"] or kept[key]["seconds"] >= self.time_limit):
            return measure.Run(**kept[key])
        run = measure.run([self.python, HERE / "storm_check.py", case.file, *question], self.time_limit)
        if self.file:
            self.file.write_text(json.dumps(kept | {key: asdict(run)}, indent=1))
        return run


def own_properties(path: Path) -> Iterator[Case]:
    """Makes a case of each property of a file that can be checked without giving constants."""
    description = measure.run([*measure.SUBREACH, "info", path, "--json"]).output
    if not description or description["missing"]:
        return
    for entry in description["properties"]:
        if not entry["problem"]:
            yield Case(f"{path.stem} {entry['name']}", path, constants="", property=entry["name"], epsilon=1e-6)


def cases_in(folders: Sequence[Path], listed: Path) -> Iterator[Case]:
    """Gives the listed cases whose files are below the folders, or else those of their JANI files."""
    files = {path.name: path for folder in folders for path in sorted(folder.rglob("*"))}
    known = [entry for entry in json.loads(listed.read_text()) if entry["file"] in files]
    for entry in known:
        yield Case(**entry | {"file": files[entry["file"]]})
    if not known:
        for path in files.values():
            if path.suffix == ".jani":
                yield from own_properties(path)


def family_cases(scratch: Path) -> Iterator[Case]:
    """Exports the built-in families as JANI, for both tools to read."""
    for family, constants, epsilon in FAMILIES:
        path = scratch / f"{family}.jani"
        measure.run([*measure.SUBREACH, "export", family, "-c", constants, "--out", path])
        yield Case(f"{family} {constants}", path, constants="", property="default", epsilon=epsilon)


def do_agree(case: Case, ours: measure.Run, storm: measure.Run) -> bool:
    """Whether Storm's value, which may be off by half the width, fits our interval."""
    value = 1 - storm.output["value"] if case.negation else storm.output["value"]
    width = case.epsilon * ours.output["upper"] if case.relative else case.epsilon
    slack = width / 2 + case.storm_error * abs(value)
    return bool(ours.output["lower"] - slack <= value <= ours.output["upper"] + slack)


def compare(case: Case, peer: Storm, *, with_full: bool, by_cpu_time: bool) -> Comparison:
    """Runs both tools on one case, and prints its row."""
    question = ["check", case.file, "-c", case.constants, "-p", case.property, "--epsilon", case.epsilon]
    if case.relative:
        question.append("--relative")
    ours = measure.median_of(3, *question)
    storm = peer.run(case)

    def seconds(run: measure.Run) -> float:
        return run.cpu_seconds if by_cpu_time else run.seconds

    agree = not storm.output or do_agree(case, ours, storm)
    ratio: float | None = seconds(storm) / seconds(ours)
    if storm.output:
        ratio_text = f"{ratio:.1f}"
    elif storm.seconds >= peer.time_limit:
        ratio_text = f">{ratio:.1f}"
    else:
        ratio = None
        ratio_text = "Storm failed"
    cells = [
        case.name if agree else f"{case.name} (the answers differ)",
        f"{case.epsilon:g} rel." if case.relative else f"{case.epsilon:g}",
        f"{storm.output['states']:,}" if storm.output else "-",
        f"{seconds(storm):.1f}",
        f"{storm.gigabytes:.2f}",
        f"{ours.output['explored']:,}",
        f"{seconds(ours):.2f}",
        f"{ours.gigabytes:.2f}",
        ratio_text,
    ]
    if with_full:
        cells.append(f"{seconds(measure.subreach(*question, '--explore', 'full')):.2f}")
    measure.print_row(cells)
    return Comparison(ratio, is_right=agree and ours.output["converged"])


def run_storm_alone(cases: Sequence[Case], storm: Storm) -> None:
    measure.print_header("Case", "Storm s", "Value")
    for case in cases:
        run = storm.run(case)
        measure.print_row([case.name, f"{run.seconds:.1f}", run.output.get("value", "none")])


def compare_all(cases: Sequence[Case], storm: Storm, *, with_full: bool, by_cpu_time: bool) -> None:
    """Prints the table and its summary. Exits with an error if the answers differ."""
    measure.warm_the_kernel_cache()
    titles = ["Case", "Width", "Storm states", "Storm s", "Storm GB", "Explored", "subreach s", "subreach GB", "Ratio"]
    if with_full:
        titles.append("Full s")
    measure.print_header(*titles)
    results = [compare(case, storm, with_full=with_full, by_cpu_time=by_cpu_time) for case in cases]
    ratios = [result.ratio for result in results if result.ratio]
    if not ratios:
        sys.exit("no case was compared; is stormpy installed, and do the folders hold models?")
    print(f"\nGeometric mean {statistics.geometric_mean(ratios):.1f}, least {min(ratios):.1f}, of {len(ratios)} cases")
    if not all(result.is_right for result in results):
        sys.exit("some answers differ")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--cases", type=Path, default=HERE / "speed_set.json", help="the list of cases")
    parser.add_argument("--only", default="", help="names of cases, separated by commas")
    parser.add_argument("--time-limit", type=float, default=900, help="seconds for one run of Storm")
    parser.add_argument("--with-full", action="store_true", help="also time --explore full")
    parser.add_argument("--cpu-time", action="store_true", help="give CPU seconds, for a machine that is not idle")
    parser.add_argument("--storm-python", default=sys.executable, help="the interpreter that has stormpy")
    parser.add_argument("--storm-runs", type=Path, help="a JSON file that keeps Storm's runs, so none is repeated")
    parser.add_argument("--storm-only", action="store_true", help="run only Storm")
    options = parser.parse_args()
    print(measure.hardware())
    storm = Storm(options.storm_python, options.time_limit, options.storm_runs)
    with tempfile.TemporaryDirectory() as scratch:
        cases = cases_in(options.folders, options.cases) if options.folders else family_cases(Path(scratch))
        chosen = [case for case in cases if any(name in case.name for name in options.only.split(","))]
        if options.storm_only:
            run_storm_alone(chosen, storm)
        else:
            compare_all(chosen, storm, with_full=options.with_full, by_cpu_time=options.cpu_time)


if __name__ == "__main__":
    main()
