"""A real Ray cluster of several nodes on loopback, whose workers are killed in mid-round."""

import contextlib
import itertools
import json
import os
import pickle
import shlex
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from local_cluster import local_cluster
from support import MODELS, POLLING_K8, SUBREACH, assert_brackets, done_by, erlang_cdf, essence, wait_until, write

import subreach
from subreach.distrib.pool import BlocksLostError, Task
from subreach.distrib.ray.loopback import environment
from subreach.jobs import parameter_sweep
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.generator.program import compile_model
from subreach.model.language.expressions import FALSE, TRUE
from subreach.runtime.monitor import RunMonitor
from subreach.storage.loading import load_definition, load_under_policy

# So many runs that each sampling lasts long enough to be disturbed.
SAMPLED = {
    "constants": {"capacity": 10, "speed": 4},
    "explore": "optimal",
    "nsim": 100_000,
    "epsilon": 0.02,
    "fringe": "trivial",
}
RAYS_DEFAULT_AGENT_PORT = 52365


@contextlib.contextmanager
def occupied(port):
    with socket.socket() as holder:
        with contextlib.suppress(OSError):  # another Ray holds it already
            holder.bind(("127.0.0.1", port))
            holder.listen()
        yield


@pytest.fixture(scope="module")
def cluster():
    """Starts as if another Ray were running on this machine."""
    with contextlib.ExitStack() as stack:
        with occupied(RAYS_DEFAULT_AGENT_PORT):
            running = stack.enter_context(local_cluster(nodes=2, cpus=1, dashboard_port=0))
        import ray

        ray.init(running.ray.address, log_to_driver=False)
        yield running
        ray.shutdown()


@pytest.fixture(scope="module")
def undisturbed():
    return essence(subreach.check("polling", workers=0, **SAMPLED))


def processes_titled(title):
    """Only among those that this test run has started."""
    found = []
    for process in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            found += [process] if "".join(process.cmdline()).strip() == title else []
    return found


def busy_actors(role):
    return processes_titled(f"ray::Subreach{role}.call")


def idle_actors(role):
    return processes_titled(f"ray::Subreach{role}")


def has_samplers():
    return bool(busy_actors("Sampler") or idle_actors("Sampler"))


class Saboteur:
    """A progress callback that strikes once, as soon as it finds a victim."""

    def __init__(self, when, strike):
        self.when, self.strike, self.struck = when, strike, False

    def __call__(self, progress):
        self.struck = self.struck or (self.when(progress) and self.strike())


def kill_one(processes):
    for process in processes[:1]:
        process.kill()
    return bool(processes)


def in_a_later_sampling(progress):
    return progress.phase == "sampling" and progress.round >= 1


def test_a_programs_own_cluster_is_used_and_left_running(cluster, undisturbed):
    import ray

    seen = Saboteur(in_a_later_sampling, has_samplers)
    result = subreach.check("polling", progress=seen, **SAMPLED)
    assert seen.struck
    assert essence(result) == undisturbed
    assert ray.is_initialized()
    wait_until(lambda: not idle_actors("Sampler"))


@pytest.mark.parametrize(
    "victims", [lambda: busy_actors("Sampler"), lambda: idle_actors("Shard")], ids=["sampler", "shard"]
)
def test_a_killed_actor_changes_nothing(cluster, undisturbed, victims):
    saboteur = Saboteur(in_a_later_sampling, lambda: kill_one(victims()))
    assert essence(subreach.check("polling", progress=saboteur, store="run", **SAMPLED)) == undisturbed
    assert saboteur.struck
    assert essence(subreach.check("polling", store="run", resume=True, workers=0, **SAMPLED)) == undisturbed


def test_a_lost_node_changes_nothing_and_a_new_one_gets_work(cluster, undisturbed):
    joined = []

    def replace_every_node():
        if not busy_actors("Sampler"):
            return False
        for node in list(cluster.ray.worker_nodes):
            cluster.ray.remove_node(node, allow_graceful=False)
        joined.append(cluster.add_node(1))
        return True

    saboteur = Saboteur(in_a_later_sampling, replace_every_node)
    assert essence(subreach.check("polling", progress=saboteur, **SAMPLED)) == undisturbed
    assert joined
    cluster.add_node(1)


def test_a_build_survives_the_loss_of_a_block(cluster):
    saboteur = Saboteur(
        lambda progress: progress.explored > 20_000, lambda: kill_one(busy_actors("Block") + idle_actors("Block"))
    )
    built = subreach.build("polling", "store", constants={"capacity": 12}, progress=saboteur)
    assert saboteur.struck
    assert built.states == 13**4 + 16 * 12 * 13**3
    subreach.build("polling", "local", constants={"capacity": 12}, workers=0)
    assert all(
        path.read_bytes() == Path("local", *path.parts[1:]).read_bytes() for path in Path("store").rglob("*.arrow")
    )


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_rows_travel_through_ray_without_a_shared_disk(cluster):
    """This path leads every process to its own working directory, so the workers do not find the store."""
    subreach.build("polling", "/proc/self/cwd/model", constants={"capacity": 8})
    result = subreach.check("/proc/self/cwd/model", store="/proc/self/cwd/run")
    assert_brackets(result, POLLING_K8, 1e-4)
    assert essence(subreach.check("model", store="run", resume=True, workers=0)) == essence(result)


def test_an_estimate_is_the_same_on_workers_of_which_one_is_killed(cluster):
    def estimate(**options):
        found = subreach.simulate("polling", policy="uniform", property="T=? [F q1=5]", runs=200_000, **options)
        return found.estimate, found.lower, found.upper, found.steps

    saboteur = Saboteur(lambda progress: progress.phase == "simulating", lambda: kill_one(busy_actors("Sampler")))
    assert estimate(progress=saboteur) == estimate(workers=0)
    assert saboteur.struck


def test_splitting_is_the_same_on_workers(cluster):
    question = {"constants": {"k": 20}, "policy": "sure: 1", "property": "P=? [F<=0.5 place=3 & stage=19]"}
    here, there = (subreach.simulate("erlang", epsilon=0.5, relative=True, workers=n, **question) for n in (0, 2))
    assert here.method == "splitting"
    assert (here.lower, here.upper, here.steps) == (there.lower, there.upper, there.steps)


def test_replay_reduction_and_faults_on_ray(cluster):
    scheduler = subreach.check(MODELS / "instant_start.prism", done_by(1), workers=0).scheduler
    assert len({subreach.simulate(MODELS / "instant_start.prism", scheduler, workers=n).reached for n in (0, 2)}) == 1
    assert len({subreach.reduce("sjs", constants={"jobs": 5}, workers=n).kept for n in (0, 2)}) == 1
    with pytest.raises(subreach.InputError, match="stock to 4"):
        subreach.check(MODELS / "range_update.prism", done_by(2), explore="uniform")


def test_a_node_lost_in_mid_solve_changes_nothing(cluster):
    options = {"constants": {"capacity": 10}, "explore": "full", "solve_on": "workers", "epsilon": 1e-3}

    def lose_a_node():
        cluster.ray.remove_node(next(iter(cluster.ray.worker_nodes)), allow_graceful=False)
        return True

    undisturbed, saboteur = subreach.check("polling", **options), Saboteur(lambda p: p.phase == "solving", lose_a_node)
    assert essence(subreach.check("polling", progress=saboteur, **options)) == essence(undisturbed)
    assert saboteur.struck
    on_head = subreach.check("polling", **options | {"solve_on": "head", "workers": 0})
    assert max(on_head.lower, undisturbed.lower) <= min(on_head.upper, undisturbed.upper)
    cluster.add_node(1)


def test_a_node_lost_during_start_up_changes_nothing(cluster):
    def lose_a_node():
        cluster.ray.remove_node(next(iter(cluster.ray.worker_nodes)), allow_graceful=False)
        return True

    saboteur = Saboteur(lambda progress: progress.phase == "waiting for workers to start", lose_a_node)
    assert essence(subreach.check("polling", progress=saboteur)) == essence(subreach.check("polling", workers=0))
    assert saboteur.struck
    cluster.add_node(1)


def test_a_run_uses_a_node_that_joins_late(cluster):
    nodes = []

    def add_a_node_and_wait_for_its_block(progress):
        if progress.phase == "round" and not nodes:
            nodes.append(cluster.add_node(1))
        if progress.phase == "round":
            time.sleep(1.5 * (len(idle_actors("Block")) < 3))
        elif progress.phase == "solving":
            solving.append(len(busy_actors("Block")))

    solving = []
    options = {"solve_on": "workers", "epsilon": 0.01, "fringe": "trivial", "store": "run"}
    result = subreach.check("polling", progress=add_a_node_and_wait_for_its_block, **options)
    cluster.ray.remove_node(nodes[0])
    assert_brackets(result, POLLING_K8, 0.01)
    assert (solving[0], solving[-1]) == (2, 3)


def test_blocks_store_a_run_without_a_shared_disk_and_resume_it(cluster):
    """This path leads every process to its own working directory. The reward is one of a stored model."""
    write("q.prism", "ctmc module q n : [0..999]; [] n<999 -> 100 : (n'=n+1); endmodule rewards true : n; endrewards")
    subreach.build("q.prism", "model", workers=0)
    options = {"solve_on": "workers", "store": "/proc/self/cwd/run", "resume": True}
    assert subreach.check("/proc/self/cwd/model", "R=? [I=2]", max_states=150, **options).stopped == "state limit"
    assert_brackets(subreach.check("/proc/self/cwd/model", "R=? [I=2]", **options), 200, 1e-4, 1e-9)


def test_points_are_spread_and_come_in_order(cluster):
    wait_for_free_cpus(2)
    options = {"constants": {"capacity": [7, 0, 2, 3]}, "property": ["default", "nothing"], "epsilon": 0.01}
    seen = Saboteur(lambda _: True, has_samplers)
    spread, here = (
        list(subreach.sweep("polling", progress=seen, **options)),
        list(subreach.sweep("polling", workers=0, **options)),
    )
    assert seen.struck
    assert [(p.constants, p.property, str(p.error), p.result and essence(p.result)) for p in spread] == [
        (p.constants, p.property, str(p.error), p.result and essence(p.result)) for p in here
    ]
    assert spread[0].result.constants == {"capacity": 7}
    assert spread[0].result.scheduler.table == here[0].result.scheduler.table
    [stopped, _] = subreach.sweep("polling", constants={"capacity": [7, 8]}, max_states=500)
    assert (
        stopped.result.scheduler.table
        == subreach.check("polling", constants={"capacity": 7}, max_states=500, workers=0).scheduler.table
    )


def test_a_builders_model_is_swept_on_workers_and_its_points_are_pickled(cluster):
    builder = subreach.ModelBuilder("ctmc")
    stages = builder.constant("K", 1)
    x = builder.integer("x", 0, stages)
    builder.timed(x < stages, (2, {x: x + 1}))
    phases = set()
    points = subreach.sweep(
        builder.build(), "P=? [F<=1 x=K]", constants={"K": [2, 3]}, progress=lambda progress: phases.add(progress.phase)
    )
    for point in pickle.loads(pickle.dumps(list(points))):
        assert_brackets(point.result, erlang_cdf(point.constants["K"], 2), 1e-4)
        assert_brackets(point.result.curve(3).to_pylist()[1], erlang_cdf(point.constants["K"], 1), 0.01)
    assert "checking on the workers" in phases


def test_a_job_without_a_free_cpu_says_so_and_goes_on(cluster):
    import ray

    holders = [ray.remote(num_cpus=1)(type("Holder", (), {"ready": lambda _: True})).remote() for _ in range(2)]
    ray.get([holder.ready.remote() for holder in holders])
    wait_until(lambda: not ray.available_resources().get("CPU"))
    result = subreach.check("polling")
    assert essence(result) == essence(subreach.check("polling", workers=0))
    assert result.notes == ("working in this process: no node has a free CPU",)
    for holder in holders:
        ray.kill(holder)


def test_a_job_that_only_solves_gives_its_cpus_back(cluster):
    import ray

    def stall(progress):
        if len(free) == 1:  # the first report after the stall, before the next sampling
            wait_until(lambda: ray.available_resources().get("CPU") == 2, 10)
            free.append(2)
        elif not free and progress.phase == "round" and progress.round == 2:
            time.sleep(3.2)
            free.append(ray.available_resources().get("CPU", 0))

    free = []
    wait_until(lambda: ray.available_resources().get("CPU") == 2)
    subreach.check("polling", progress=stall)
    assert free[0] < free[1]


def test_a_node_with_another_version_is_refused_by_name(cluster, tmp_path):
    older = (
        "from importlib import metadata as m\nm.version = lambda n, v=m.version: '0.0.9' if n == 'subreach' else v(n)"
    )
    Path("sitecustomize.py").write_text(older)
    with environment({"PYTHONPATH": str(tmp_path)}):
        node = cluster.add_node(1)
    try:
        with pytest.raises(subreach.ResourceError, match=r"node .*127.0.0.1.* has subreach 0.0.9, but this is"):
            subreach.check("polling", **SAMPLED)
    finally:
        cluster.ray.remove_node(node)


def wait_for_free_cpus(count):
    import ray

    wait_until(lambda: ray.available_resources().get("CPU", 0) == count, 30)


def waiting_demand(cluster):
    """The CPUs that an autoscaler sees jobs waiting for."""
    from ray.autoscaler.v2.sdk import get_cluster_status

    demands = get_cluster_status(cluster.ray.address).resource_demands
    waiting = [*demands.ray_task_actor_demand, *demands.placement_group_demand]
    return sum(entry.bundle.get("CPU", 0) * entry.count for demand in waiting for entry in demand.bundles_by_count)


@pytest.mark.parametrize("job", ["check('polling', ", "build('polling', 'store', "])
def test_the_demand_for_workers_ends_with_a_killed_job_and_spares_that_of_others(cluster, job):
    from ray._private.ray_constants import AUTOSCALER_RESOURCE_REQUEST_CHANNEL
    from ray.autoscaler.sdk import request_resources
    from ray.experimental.internal_kv import _internal_kv_get

    wait_for_free_cpus(2)
    request_resources(num_cpus=1)
    stall = "lambda progress: progress.phase.startswith('waiting for workers') and time.sleep(60)"
    script = f"import subreach, time; subreach.{job}address={cluster.ray.address!r}, workers=5, progress={stall})"
    process = subprocess.Popen([sys.executable, "-c", script])
    try:
        wait_until(lambda: waiting_demand(cluster) == 5 - 2, 40)
    finally:
        process.kill()
        process.wait()
    wait_until(lambda: waiting_demand(cluster) == 0, 40)
    wait_for_free_cpus(2)
    assert len(json.loads(_internal_kv_get(AUTOSCALER_RESOURCE_REQUEST_CHANNEL))) == 1
    request_resources(num_cpus=0)


def test_a_block_goes_to_the_node_whose_cpu_is_free(cluster):
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    for node in cluster.ray.worker_nodes:
        place = NodeAffinitySchedulingStrategy(node.node_id, soft=False)
        wait_for_free_cpus(2)
        holder = ray.remote(num_cpus=1, scheduling_strategy=place)(type("Holder", (), {})).remote()
        wait_for_free_cpus(1)
        result = subreach.check("polling", workers=1, solve_on="workers", epsilon=0.1, time_limit=40)
        ray.kill(holder)
        assert result.converged
        assert_brackets(result, POLLING_K8, 0.1)


@pytest.fixture
def blocks(cluster):
    """A pool with two blocks that know each other. Its time limit turns a hang into a failure."""
    from subreach.distrib.ray.pool import RayPool

    wait_for_free_cpus(2)
    generator = NextStateGenerator(compile_model(load_definition("erlang", None, None), FALSE, TRUE, []))
    with contextlib.closing(RayPool(generator, 2, 1, RunMonitor(60, None, None))) as pool:
        wait_until(lambda: pool.gather_blocks() == 2)
        yield pool


def on_both_blocks(pool, function):
    """Calls `function` in each block, with the actor itself."""

    def with_actor():
        from ray._private.worker import global_worker

        return function(global_worker.actors[global_worker.actor_id])

    return pool.on_blocks(with_actor, [Task(())] * 2)


def test_a_message_that_cannot_arrive_ends_the_team(blocks):
    def send_to_a_closed_door(block):
        if block.peers.number == 1:
            block._server.mailbox_for("another team")
            block.peers.exchange({0: np.ones(1)}, [])
            return block.peers.exchange({}, [0])
        block.peers.exchange({}, [1])
        return block.peers.exchange({1: np.ones(1)}, [])

    with pytest.raises(BlocksLostError, match="cannot reach"):
        on_both_blocks(blocks, send_to_a_closed_door)


def test_blocks_listen_on_loopback_only(blocks):
    def listening(block):
        links = psutil.Process().net_connections()
        return [
            link.laddr.ip
            for link in links
            if link.status == psutil.CONN_LISTEN and link.laddr.port == block._server.port
        ]

    assert {address.removeprefix("::ffff:") for found in on_both_blocks(blocks, listening) for address in found} == {
        "127.0.0.1"
    }


def test_a_quiet_run_says_nothing_of_a_lost_worker(cluster):
    wait_for_free_cpus(2)
    flags = ["-c", "capacity=10", "--explore", "full", "--epsilon", "1e-3", "--solve-on", "workers", "--json", "-q"]
    command = [*SUBREACH, "check", "polling", *flags, "--address", cluster.ray.address]
    job = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    wait_until(lambda: kill_one(busy_actors("Block")), 60)
    printed, errors = job.communicate(timeout=120)
    assert json.loads(printed)["converged"]
    assert errors == ""


@pytest.mark.parametrize(
    ("number", "reason", "workers", "during"),
    [
        (signal.SIGINT, "interrupted", 2, 1),
        (signal.SIGTERM, "terminated", 2, 2),
        (signal.SIGINT, "interrupted", 0, 3),
    ],
)
def test_a_signal_while_a_sweep_reads_a_model_ends_it(cluster, monkeypatch, number, reason, workers, during):
    readings = itertools.count(1)

    def read(*arguments, **options):
        if next(readings) == during:
            os.kill(os.getpid(), number)
        return load_under_policy(*arguments, **options)

    monkeypatch.setattr(parameter_sweep, "load_under_policy", read)
    points = list(subreach.sweep("erlang", constants={"k": "1:20"}, workers=workers))
    assert [point.result.stopped for point in points] == [None] * (len(points) - 1) + [reason]
    assert [point.constants["k"] for point in points] == list(range(1, len(points) + 1))
    assert len(points) <= during + 1


def test_joining_by_address(cluster):
    printed = subprocess.check_output([*SUBREACH, "check", "polling", "--json", "-q", "--address", cluster.ray.address])
    assert essence(json.loads(printed)) == essence(subreach.check("polling", workers=0))


def test_a_submitted_job_runs(cluster, tmp_path):
    job = (
        shlex.join([*SUBREACH, "check", "polling", "--address", "auto", "--json", "-q"]) + f" > {tmp_path}/result.json"
    )
    submit = [Path(sys.executable).with_name("ray"), "job", "submit", "--address", cluster.dashboard_url]
    submitted = subprocess.run(
        [*submit, "--", "sh", "-c", job], capture_output=True, text=True, env=os.environ | {"no_proxy": "127.0.0.1"}
    )
    assert submitted.returncode == 0, submitted.stdout + submitted.stderr
    assert_brackets(json.loads(Path("result.json").read_text()), POLLING_K8, 1e-4)
