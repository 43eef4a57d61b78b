"""Built models and checkpoints: on disk, in S3, damaged, and interrupted."""

import json
import math
import random
import resource
import shutil
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import pyarrow.compute as pc
import pyarrow.dataset
import pytest
from scipy.stats import binom
from support import (
    FIGURE_EARLY,
    MODELS,
    POLLING_K8,
    ROOT,
    SUBREACH,
    assert_brackets,
    done_by,
    erlang_cdf,
    essence,
    wait_until,
    write,
)
from teams import on_threads

import subreach
from subreach.storage.location import Location
from subreach.storage.manifest import read_manifest, write_manifest
from subreach.storage.writer import open_store

SMALL = {"capacity": 3}
FORMAT_1 = ROOT / "tests" / "format_1"


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_built_model_answers_any_property_and_is_a_plain_dataset():
    built = subreach.build("polling", "store", constants={"capacity": 8})
    # Idle or serving a job of one of four types at a station that is not empty; idle and empty is one of those.
    assert built.states == 9**4 + 16 * 8 * 9**3
    assert_brackets(subreach.check("store", epsilon=1e-6), POLLING_K8, 1e-6, 1e-9)
    formula = 'Pmin=? [!"first_full" U<=T/2 q2<capacity-1]'
    assert essence(subreach.check("store", formula)) == essence(subreach.check("polling", formula))
    dataset = pyarrow.dataset.dataset("store", format="arrow", partitioning="hive")
    assert dataset.count_rows() == built.states
    assert dataset.count_rows(pc.field("labels", "all_empty")) == 1
    assert dataset.count_rows(pc.field("state", "at") == 0) == 9**4


def test_a_scheduler_from_the_store_fits_the_original_model():
    subreach.build(MODELS / "paper_figure1.prism", "store", partitions=3)
    result = subreach.check("store", done_by(2))
    assert_brackets(
        subreach.simulate(MODELS / "paper_figure1.prism", result.scheduler, confidence=0.9999), FIGURE_EARLY, 0.02
    )


def test_a_listed_model_and_a_long_chain_convert():
    subreach.build(MODELS / "polling4_k2.umb", "listed")
    assert_brackets(subreach.check("listed", 'Pmax=? [F<=4 "one_empty"]'), 0.8094675497, 1e-4, 1e-9)
    assert subreach.build("erlang", "chain", constants={"k": 100_000}).states == 100_005


def test_an_endless_build_stops_and_can_be_started_again(cli):
    endless = ("build", MODELS / "endless_crowd.prism", "-c", "L=1,M=1", "--out", "store")
    assert cli(*endless, "--max-states", 50_000).status == 3
    assert "did not finish" in cli("check", "store", "-p", done_by(1)).err
    assert cli("build", "erlang", "--out", "store").status == 0


def test_a_build_goes_on_where_it_stopped():
    options = {"constants": {"capacity": 9}, "partitions": 4}
    with pytest.raises(subreach.StoppedError):
        subreach.build("polling", "store", max_states=50_000, **options)
    explored = []
    built = subreach.build("polling", "store", progress=lambda progress: explored.append(progress.explored), **options)
    assert built.states == pyarrow.dataset.dataset("store", format="arrow").count_rows() == 10**4 + 16 * 9 * 10**3
    assert all(count == 0 or count > 50_000 for count in explored)
    subreach.build("polling", "whole", **options)
    assert [p.read_bytes() for p in sorted(Path("store").glob("*/*"))] == [
        p.read_bytes() for p in sorted(Path("whole").glob("*/*"))
    ]


def test_damage_to_a_built_model_never_changes_the_answer():
    subreach.build("polling", "whole", constants=SMALL, partitions=2)
    expected, rng, refused = essence(subreach.check("whole", "all_empty", explore="full")), random.Random(0), 0
    for _ in range(60):
        shutil.copytree("whole", "store", dirs_exist_ok=True)
        path = rng.choice(sorted(path for path in Path("store").rglob("*.*")))
        content = bytearray(path.read_bytes())
        content[rng.choice([rng.randrange(len(content)), rng.randrange(2000), -rng.randrange(1, 500)])] ^= (
            1 << rng.randrange(8)
        )
        path.write_bytes(content)
        try:
            assert essence(subreach.check("store", "all_empty", explore="full")) == expected
        except subreach.StoreError:
            refused += 1
    assert refused > 20


@pytest.mark.parametrize("explore", ["auto", "optimal"])
def test_resuming_ends_like_an_undisturbed_run_and_goes_on_to_a_smaller_epsilon(explore):
    options = {"explore": explore, "epsilon": 0.01, "store": "run", "resume": True}

    def give_up(progress):
        if progress.phase == "round" and progress.round == (3 if explore == "auto" else 1):
            raise KeyError

    with pytest.raises(KeyError):
        subreach.check("polling", progress=give_up, **options)
    undisturbed = essence(subreach.check("polling", explore=explore, epsilon=0.01))
    assert essence(subreach.check("polling", **options)) == undisturbed
    assert essence(subreach.check("polling", **options)) == undisturbed
    assert pyarrow.dataset.dataset("run", format="arrow").count_rows() == undisturbed[2]
    assert_brackets(subreach.check("polling", store="run", resume=True, epsilon=1e-6), POLLING_K8, 1e-6, 1e-9)


def test_the_coordinator_is_killed_at_20_moments():
    command = [*SUBREACH, "check", "polling", "--json", "--quiet", "--resume", "--store"]

    def start(store):
        process = subprocess.Popen([*command, store], stdout=subprocess.PIPE)
        wait_until(Path(store).exists)
        return process, time.monotonic()

    subprocess.run([*command, "warm"], check=True, capture_output=True)
    process, started = start("undisturbed")
    expected = json.loads(process.stdout.readline())
    duration, rng, rounds = time.monotonic() - started, random.Random(0), set()
    process.communicate()
    for moment in range(20):
        process, _ = start(f"run{moment}")
        time.sleep(duration * (moment + rng.random()) / 20)
        process.kill()
        process.communicate()
        rounds.add(max((path.name for path in Path(f"run{moment}").rglob("round-*")), default=""))
        assert essence(subreach.check("polling", store=f"run{moment}", resume=True)) == essence(expected)
    assert len(rounds) >= 3
    assert_brackets(expected, POLLING_K8, 1e-4)


def test_a_full_disk_leaves_the_last_round_whole():
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))

    undisturbed = subreach.check("polling", store="warm")
    failed = subprocess.run(
        [*SUBREACH, "check", "polling", "-q", "--store", "run"],
        capture_output=True,
        text=True,
        preexec_fn=limit_file_size,
    )
    assert (failed.returncode, failed.stderr.count("\n")) == (1, 1)
    assert "cannot write" in failed.stderr
    assert json.loads(Path("run/_manifest.json").read_text())["content"]["course"]["round"] >= 2
    assert essence(subreach.check("polling", store="run", resume=True)) == essence(undisturbed)


def test_stores_that_must_be_refused():
    subreach.check("polling", constants=SMALL, store="run")
    subreach.build("erlang", "built")
    Path("mine").mkdir()
    write("mine/thesis.tex", "years of work")
    before = snapshot(".")
    refusals = [
        ("with --resume", {"store": "run"}),
        ("another model", {"store": "run", "resume": True, "constants": {"capacity": 4}}),
        ("another property", {"store": "run", "resume": True, "property": "all_empty"}),
        ("built model", {"store": "built", "resume": True}),
        ("not a subreach store", {"store": "mine", "resume": True}),
        ("is a file", {"store": "mine/thesis.tex"}),
    ]
    for cause, options in refusals:
        with pytest.raises(subreach.StoreError, match=f"{options['store']}: .*{cause}"):
            subreach.check("polling", **{"constants": SMALL} | options)
    with pytest.raises(subreach.StoreError, match="holds a run"):
        subreach.check("run")
    with pytest.raises(subreach.StoreError, match="built with k=10"):
        subreach.check("built", constants={"k": 11})
    assert snapshot(".") == before


@pytest.mark.parametrize(
    ("pattern", "damage", "cause"),
    [
        ("_manifest.json", lambda content: content.replace(b'"version": 3', b'"version": 4'), "newer"),
        ("_manifest.json", lambda content: content.replace(b'"nsim": 1000', b'"nsim": 1001'), "corrupt"),
        ("_manifest.json", lambda content: content[:-5], "corrupt"),
        ("*/*.arrow", lambda content: content[:900] + bytes([content[900] ^ 1]) + content[901:], "corrupt"),
        ("*/*.arrow", None, "missing"),
    ],
)
def test_a_damaged_checkpoint_is_refused(pattern, damage, cause):
    subreach.check("polling", constants=SMALL, store="run")
    path = min(Path("run").glob(pattern))
    path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    with pytest.raises(subreach.StoreError, match=cause):
        subreach.check("polling", constants=SMALL, store="run", resume=True)


def test_stores_in_s3(bucket):
    expected = essence(subreach.check("polling", constants=SMALL))
    subreach.build("polling", bucket("model"), constants=SMALL, partitions=2)
    assert essence(subreach.check(bucket("model"), store=bucket("run"))) == expected
    assert essence(subreach.check("polling", constants=SMALL, store=bucket("run"), resume=True)) == expected
    Location.of(bucket("mine")).write("notes.txt", b"mine")
    with pytest.raises(subreach.StoreError, match="not a subreach store"):
        subreach.check("erlang", store=bucket("mine"))


@pytest.mark.parametrize("endpoint", ["moto"], indirect=True)  # it takes any credentials
def test_no_output_holds_the_credentials_of_a_store(cli, bucket):
    model, run = (bucket(name).replace("s3://", "s3://someone:hush/hush@") for name in ("model", "run"))
    printed = [cli("build", MODELS / "paper_figure1.prism", "--out", model, "--json")]
    outputs = ["--store", run, "--scheduler-out", "s.csv", "--report", "r.html", "--json"]
    printed += [cli("check", model, "-p", done_by(2), *outputs) for _ in range(2)]
    assert [entry.status for entry in printed] == [0, 0, 2]
    texts = [*map(str, printed), Path("s.csv").read_text(), Path("r.html").read_text(), repr(subreach.load(model))]
    texts += [Location.of(store).read("_manifest.json").decode() for store in (model, run)]
    assert not any("hush" in text or "someone" in text for text in texts)


def test_a_store_in_use_is_refused(bucket):
    for store in ("run", bucket("run")):
        with (
            open_store(Location.of(store), "run", {}, 1, resume=False),
            pytest.raises(subreach.StoreError, match="in use"),
        ):
            subreach.check("erlang", store=store, resume=True)
        assert subreach.check("erlang", store=store).converged


def test_a_symmetric_run_and_its_scheduler_of_format_3_still_open():
    """The shortest queue, the third, has five jobs, and each takes half a unit of time."""
    shutil.copytree(FORMAT_1.with_name("format_3"), "old")
    model, value = "old/stations.prism", erlang_cdf(5, 4)
    resumed = subreach.check(model, 'Pmax=? [F<=2 "one_empty"]', store="old/run", resume=True, epsilon=1e-7)
    assert_brackets(resumed, value, 1e-7)
    assert "interchangeable" in resumed.fringe
    unexplored = {"at": 3, "serving": False, "q1": 9, "q2": 9, "q3": 1, "q4": 9, "q5": 9}
    for name in ("old/scheduler.arrow", "old/scheduler.csv"):
        scheduler = subreach.Scheduler.load(name, subreach.load(model))
        assert scheduler.action(unexplored, 1) == "go3"
        assert_brackets(subreach.simulate(model, name, 20_000, confidence=0.9999), value, 0.04)


@pytest.mark.parametrize("solve_on", ["head", "workers"])
def test_a_run_that_workers_wrote_in_format_3_still_opens(solve_on):
    shutil.copytree(FORMAT_1.with_name("format_3"), "old")
    options = {"store": "old/run_on_workers", "resume": True, "solve_on": solve_on}
    with on_threads(2):
        resumed = subreach.check("old/stations.prism", 'Pmax=? [F<=2 "one_empty"]', **options)
    assert_brackets(resumed, erlang_cdf(5, 4), 1e-4)
    assert resumed.rounds > 1


def test_a_run_of_format_2_resumes_on_workers():
    shutil.copytree(FORMAT_1.with_name("format_2"), "old")
    with on_threads(2):
        resumed = subreach.check(
            "old/noisy.prism", "Pmax=? [F<=2 done]", store="old/run", resume=True, solve_on="workers"
        )
    assert_brackets(resumed, erlang_cdf(2, 2), 1e-4)
    assert (resumed.rounds, resumed.explored) == (2, 4)


def test_a_build_goes_on_from_keys_that_were_saved_twice():
    """Format 2 saved a share's keys again after the loss of its worker."""
    with pytest.raises(subreach.StoppedError):
        subreach.build("polling", "store", constants=SMALL, max_states=100)
    location = Location.of("store")
    manifest = read_manifest(location)
    again = replace(manifest.parts[0], name="partition=0/search-00099.arrow")
    location.write(again.name, location.read(manifest.parts[0].name))
    write_manifest(location, replace(manifest, parts=[*manifest.parts, again]))
    assert subreach.build("polling", "store", constants=SMALL).states == 4**4 + 16 * 3 * 4**3


def test_the_properties_of_a_store_of_format_3_still_open():
    store = FORMAT_1.with_name("format_3") / "model"
    for name, value in {"share": 0.75, "next": 1, "nested": -math.expm1(-1)}.items():
        assert_brackets(subreach.check(store, name), value, 1e-4)
    assert subreach.check(store, "total").lower == math.inf
    table = subreach.check(store, "listed").by_state().to_pylist()
    assert {row["up"]: row["lower"] for row in table} == {False: 1, True: 0}


def test_format_2_still_opens():
    shutil.copytree(FORMAT_1.with_name("format_2"), "old")
    model, value = "old/noisy.prism", erlang_cdf(2, 2)
    resumed = subreach.check(model, "Pmax=? [F<=2 done]", store="old/run", resume=True, epsilon=1e-6)
    assert_brackets(resumed, value, 1e-6)
    assert (resumed.rounds, resumed.explored) == (2, 4)
    for name in ("old/scheduler.arrow", "old/scheduler.csv"):
        assert_brackets(subreach.simulate(model, name, 20_000, confidence=0.9999), value, 0.04)
    assert_brackets(subreach.check("old/model", done_by(2), epsilon=1e-6), FIGURE_EARLY, 1e-6, 1e-8)


def test_a_reduced_run_and_its_scheduler_of_format_2_still_open():
    """Seven of nine parts must fail, and the alarm must be armed."""
    shutil.copytree(FORMAT_1.with_name("format_2"), "old")
    model, value = "old/tree.prism", binom.sf(6, 9, -math.expm1(-1))
    resumed = subreach.check(model, "Pmax=? [F<=1 done]", store="old/reduced_run", resume=True, epsilon=1e-6)
    assert_brackets(resumed, value, 1e-6)
    assert resumed.rounds > 1
    assert "one order" in resumed.fringe
    replayed = subreach.simulate(model, "old/reduced_scheduler.csv", 20_000, confidence=0.9999)
    assert_brackets(replayed, value, 0.04)


def test_format_1_still_opens():
    model = MODELS / "paper_figure1.prism"
    shutil.copytree(FORMAT_1, "old")
    assert_brackets(subreach.check("old/model", done_by(2), epsilon=1e-6), FIGURE_EARLY, 1e-6, 1e-8)
    resumed = subreach.check(model, done_by(2), store="old/run", resume=True, epsilon=1e-6)
    assert_brackets(resumed, FIGURE_EARLY, 1e-6, 1e-8)
    assert resumed.rounds == 2  # the stored round holds only three states
    for name in ("old/scheduler.arrow", "old/scheduler.csv"):
        scheduler = subreach.Scheduler.load(name, subreach.load(model))
        assert [scheduler.action({"s": 1}, time) for time in (0.1, 1.9)] == ["alpha", "beta"]
        assert_brackets(subreach.simulate(model, name, confidence=0.9999), FIGURE_EARLY, 0.02)
