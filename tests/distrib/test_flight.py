"""The workers' own network, on loopback: what arrives, who may write, and what a broken connection costs."""

import contextlib
import os
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from pyarrow import flight as arrow_flight

from subreach.distrib import flight
from subreach.distrib.flight import FlightPost, MailServer
from subreach.explore.parts.search import threshold_for
from subreach.runtime.peers import Peers, peers_on_threads


@pytest.fixture
def servers():
    started = [MailServer("127.0.0.1") for _ in range(5)]
    yield started
    for server in started:
        server.shutdown()


@pytest.fixture
def team(servers):
    addresses = [server.address for server in servers]
    posts = [FlightPost(number, addresses, "secret") for number in range(len(servers))]
    yield [Peers(n, len(servers), server.mailbox_for("secret"), posts[n]) for n, server in enumerate(servers)]
    for post in posts:
        post.close()


def on_all(team, function):
    def and_finish(peers):
        result = function(peers)
        peers.finish()
        return result

    with ThreadPoolExecutor(len(team)) as threads:
        return list(threads.map(and_finish, team))


@pytest.mark.parametrize(
    "message", [np.zeros((0, 2)), np.arange(3, dtype=np.int8), np.arange(600_000).reshape(-1, 3), np.eye(3)[:, ::2]]
)
def test_an_array_arrives_as_it_was_sent(team, message):
    received = on_all(team, lambda peers: peers.scatter({2: message} if peers.number in (0, 2, 4) else {}))
    assert [list(by_sender) for by_sender in received] == [[], [], [0, 2, 4], [], []]
    for arrived in received[2].values():
        assert arrived.dtype == message.dtype
        assert np.array_equal(arrived, message)


def test_a_maximum_takes_messages_along_a_tree_only(team):
    assert on_all(team, lambda peers: peers.largest(peers.number, -peers.number)) == [(4.0, 0.0)] * 5
    assert [sorted(peers._post._streams) for peers in team] == [[1, 2], [0, 3, 4], [0], [1], [1]]


def reset_connections_to(server):
    links = [link for link in psutil.Process().net_connections() if link.raddr and link.raddr.port == server.port]
    for link in links:
        with contextlib.suppress(OSError), socket.socket(fileno=os.dup(link.fd)) as connection:
            connection.shutdown(socket.SHUT_RDWR)
    return len(links)


def test_every_message_arrives_once_across_reset_connections(team, servers):
    resets = []

    def pass_around(peers):
        before, after = (peers.number - 1) % 5, (peers.number + 1) % 5
        seen = []
        for step in range(40):
            if peers.number == 0 and step % 8 == 3:
                resets.append(reset_connections_to(servers[step % 5]))
            seen.append(int(peers.exchange({after: np.full(50_000, step)}, [before])[before][-1]))
            peers.largest(0)
        return seen

    assert on_all(team, pass_around) == [list(range(40))] * 5
    assert min(resets) > 0


def test_a_server_takes_nothing_without_the_secret(servers, monkeypatch):
    monkeypatch.setattr(flight, "_FIRST_PAUSE_SECONDS", 0)
    server = servers[0]
    mailbox = server.mailbox_for("secret")
    with contextlib.closing(FlightPost(1, [server.address], "that of an earlier team")) as post:
        post.send(0, 1, np.ones(1))
        with pytest.raises(ConnectionError, match="cannot reach"):
            post.confirm()
    assert mailbox.senders(1) == []
    with arrow_flight.connect(server.address) as client, pytest.raises(arrow_flight.FlightUnauthenticatedError):
        client.list_actions()


def test_a_threshold_lets_exactly_the_wanted_states_through():
    priorities = np.random.default_rng(0).integers(2**63, size=600) >> np.repeat([0, 30, 40], 200)
    for wanted in (1, 2, 199, 333, 599):
        found = on_all(
            peers_on_threads(3), lambda peers, n=wanted: threshold_for(peers, priorities[peers.number :: 3], n)
        )
        assert len(set(found)) == 1
        assert np.count_nonzero(priorities >= found[0]) == wanted
