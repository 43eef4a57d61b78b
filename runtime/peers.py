"""How the members of a team, each a process or a thread, send each other arrays.

All members make the same calls in the same order. A message is therefore known by the number of its call and by its
sender. What concerns everyone travels along a binary tree, so no member ever talks to all the others for it.
"""

import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Protocol

import numpy as np

from .arrays import Array
from .cancellation import poll

_PATIENCE_SECONDS = 0.2  # after waiting so long for a message, a member checks that its own have arrived


class Mailbox:
    """The messages that have reached one member. Any thread may put one in."""

    def __init__(self) -> None:
        self._messages: dict[tuple[int, int], Array] = {}
        self._last_call_of: dict[int, int] = {}  # by sender
        self._arrival = threading.Condition()

    def put(self, call: int, sender: int, message: Array) -> None:
        """Takes in a message, unless it is one that was sent again and has arrived before."""
        with self._arrival:
            if call > self._last_call_of.get(sender, 0):
                self._last_call_of[sender] = call
                self._messages[call, sender] = message
                self._arrival.notify()

    def take(self, call: int, sender: int, seconds: float) -> Array | None:
        """Waits for a message. Returns None if it has not come in time."""
        with self._arrival:
            self._arrival.wait_for(lambda: (call, sender) in self._messages, timeout=seconds)
            return self._messages.pop((call, sender), None)

    def senders(self, call: int) -> list[int]:
        """Lists the members whose message of this call is here."""
        with self._arrival:
            return sorted(sender for number, sender in self._messages if number == call)


class Post(Protocol):
    """Carries one member's messages to the mailboxes of the others."""

    def send(self, receiver: int, call: int, message: Array) -> None:
        """Starts a message on its way. The array must not be changed afterwards."""

    def confirm(self) -> None:
        """Waits until all messages so far have arrived. Raises ConnectionError for one that cannot."""


class Peers:
    """One member's view of its team. The arrays that it receives must not be changed."""

    def __init__(self, number: int, count: int, mailbox: Mailbox, post: Post) -> None:
        self.number = number  # of this member
        self.count = count  # of all members
        self._mailbox = mailbox
        self._post = post
        self._calls = 0

    def _receive(self, call: int, sender: int) -> Array:
        while (message := self._mailbox.take(call, sender, _PATIENCE_SECONDS)) is None:
            self._post.confirm()  # the sender may be waiting for one of ours
            poll()
        return message

    def _send_all(self, outgoing: Mapping[int, Array]) -> int:
        """Begins a call, and returns its number."""
        self._calls += 1
        for receiver, message in outgoing.items():
            self._post.send(receiver, self._calls, message)
        return self._calls

    def exchange(self, outgoing: Mapping[int, Array], senders: Iterable[int]) -> dict[int, Array]:
        """Sends a message to some members, and waits for one from each of `senders`."""
        call = self._send_all(outgoing)
        return {sender: self._receive(call, sender) for sender in sorted(senders)}

    def scatter(self, outgoing: Mapping[int, Array]) -> dict[int, Array]:
        """Does the same where nobody knows who will write to them. A member may write to itself."""
        return self.scatter_and_ask(outgoing, wants_more=False)[0]

    def scatter_and_ask(self, outgoing: Mapping[int, Array], *, wants_more: bool) -> tuple[dict[int, Array], bool]:
        """Scatters, and also tells whether any member wants to send more."""
        to_others = {receiver: message for receiver, message in outgoing.items() if receiver != self.number}
        call = self._send_all(to_others)
        if self.number in outgoing:
            self._mailbox.put(call, self.number, outgoing[self.number])
        self._post.confirm()
        [any_wants_more] = self.largest(wants_more)  # once everybody is here, every message has arrived
        return {sender: self._receive(call, sender) for sender in self._mailbox.senders(call)}, bool(any_wants_more)

    def combined(self, own: Array, join: Callable[[Array, Array], Array]) -> Array:
        """Joins the arrays of all members, and gives each the result. The first argument has the first member's."""
        call = self._send_all({})
        children = [child for child in (2 * self.number + 1, 2 * self.number + 2) if child < self.count]
        result = own
        for child in children:
            result = join(result, self._receive(call, child))
        if self.number > 0:
            parent = (self.number - 1) // 2
            self._post.send(parent, call, result)
            result = self._receive(call, parent)
        for child in children:
            self._post.send(child, call, result)
        return result

    def largest(self, *numbers: float) -> tuple[float, ...]:
        """Gives each number's maximum over all members."""
        return tuple(self.combined(np.array(numbers, float), np.maximum).tolist())

    def total(self, *counts: int) -> tuple[int, ...]:
        """Gives each count's sum over all members."""
        return tuple(self.combined(np.array(counts, np.int64), np.add).tolist())

    def of_the_first(self, own: Array) -> Array:
        """Gives all members the array of the first."""
        return self.combined(own, lambda first, _: first)

    def finish(self) -> None:
        """Returns once nobody needs this member to get its messages."""
        self._post.confirm()


class _PostWithinAProcess:
    def __init__(self, sender: int, mailboxes: Sequence[Mailbox]) -> None:
        self._sender = sender
        self._mailboxes = mailboxes

    def send(self, receiver: int, call: int, message: Array) -> None:
        self._mailboxes[receiver].put(call, self._sender, message)

    def confirm(self) -> None:
        """A message arrives as it is sent."""


def peers_on_threads(count: int) -> list[Peers]:
    """Makes a team whose members are threads of this process."""
    mailboxes = [Mailbox() for _ in range(count)]
    return [Peers(number, count, mailboxes[number], _PostWithinAProcess(number, mailboxes)) for number in range(count)]
