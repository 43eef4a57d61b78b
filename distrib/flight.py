"""Carries arrays between the workers of a team by Arrow Flight, which costs a tenth of what a call through Ray does.

Each worker has a `MailServer`. It listens on the address that Ray has given its node, which is loopback for a private
Ray, and accepts only calls that carry the team's secret. The coordinator makes that up, and hands it out through Ray.
A message is plain numbers: nothing that arrives here is unpickled.

A sender keeps one stream open to each receiver, and a message until the receiver has confirmed it. If the stream
breaks, it opens another and sends that message again.
"""

import secrets
import struct
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import flight

from subreach.runtime.arrays import Array
from subreach.runtime.peers import Mailbox

_SCHEMA = pa.schema([pa.field("bytes", pa.uint8(), nullable=False)])
_HEADER = struct.Struct("<qcq")  # the call, the type of the numbers, and the columns or else _ONE_DIMENSION
_ONE_DIMENSION = -1
_RECEIPT = pa.py_buffer(b"1")
_SECRET_HEADER = "authorization"
# A proxy from the environment is for the internet. Without a pool of its own, a new stream could get the broken socket.
_CLIENT_OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
_ATTEMPTS = 6  # of one message
_FIRST_PAUSE_SECONDS = 0.05  # before the next attempt; it doubles


def _encoded(call: int, message: Array) -> tuple[Any, Any]:
    """Gives a message as a batch of bytes, which shares its memory, and the header that says how to read them."""
    message = np.ascontiguousarray(message)
    columns = message.shape[1] if message.ndim == 2 else _ONE_DIMENSION
    content = pa.Array.from_buffers(pa.uint8(), message.nbytes, [None, pa.py_buffer(message.reshape(-1))])
    header = _HEADER.pack(call, message.dtype.char.encode(), columns)
    return pa.RecordBatch.from_arrays([content], schema=_SCHEMA), pa.py_buffer(header)


def _decoded(batch: Any, header: Any) -> tuple[int, Array]:
    call, number_type, columns = _HEADER.unpack(header.to_pybytes())
    message = batch.column(0).to_numpy().view(number_type.decode())
    return call, message if columns == _ONE_DIMENSION else message.reshape(-1, columns)


class _Gate(flight.ServerMiddlewareFactory):  # type: ignore[misc]
    """Refuses every call that lacks the secret, before anything of it is read."""

    def __init__(self) -> None:
        super().__init__()
        self.secret = secrets.token_hex(32)  # nobody knows this one

    def start_call(self, _info: Any, headers: dict[str, list[str]]) -> None:
        given = headers.get(_SECRET_HEADER, [""])[0]
        if not secrets.compare_digest(given.encode(), self.secret.encode()):
            raise flight.FlightUnauthenticatedError("this worker takes messages only from its own team")


class MailServer(flight.FlightServerBase):  # type: ignore[misc]
    """Puts the messages that reach one worker into its mailbox."""

    def __init__(self, host: str) -> None:
        self._gate = _Gate()
        self._mailbox = Mailbox()
        host = f"[{host}]" if ":" in host else host
        super().__init__(f"grpc://{host}:0", middleware={"gate": self._gate})
        self.address = f"grpc://{host}:{self.port}"

    def mailbox_for(self, secret: str) -> Mailbox:
        """Admits a new team in place of the last, and gives the mailbox for its messages."""
        self._gate.secret = secret
        self._mailbox = Mailbox()
        return self._mailbox

    def do_put(self, _context: Any, descriptor: Any, reader: Any, receipts: Any) -> None:
        """Serves one sender's stream, on a thread of its own."""
        mailbox = self._mailbox
        sender = int(descriptor.command)
        with suppress(StopIteration):
            while True:
                call, message = _decoded(*reader.read_chunk())
                mailbox.put(call, sender, message)
                receipts.write(_RECEIPT)


class _Stream:
    """The way from one worker to another. At most one message on it is unconfirmed."""

    def __init__(self, address: str, sender: int, secret: str) -> None:
        self._address = address
        self._descriptor = flight.FlightDescriptor.for_command(str(sender))
        self._options = flight.FlightCallOptions(headers=[(_SECRET_HEADER.encode(), secret.encode())])
        self._client: Any = None
        self._writer: Any = None
        self._receipts: Any = None
        self._unconfirmed: tuple[Any, Any] | None = None
        self._is_written = False  # whether that message is in the present stream

    def close(self) -> None:
        for opened in (self._writer, self._client):
            if opened is not None:
                with suppress(pa.ArrowException, OSError):
                    opened.close()
        self._client = None
        self._writer = None
        self._is_written = False

    def _write(self) -> None:
        assert self._unconfirmed
        if self._writer is None:
            self._client = flight.FlightClient(self._address, generic_options=_CLIENT_OPTIONS)
            self._writer, self._receipts = self._client.do_put(self._descriptor, _SCHEMA, self._options)
        self._writer.write_with_metadata(*self._unconfirmed)
        self._is_written = True

    def send(self, call: int, message: Array) -> None:
        self.confirm()
        self._unconfirmed = _encoded(call, message)
        self._is_written = False
        try:
            self._write()
        except (pa.ArrowException, OSError):
            self.close()  # `confirm` will try again

    def confirm(self) -> None:
        """Waits for the receipt of the last message, which is sent again for as long as that may help."""
        if self._unconfirmed is None:
            return
        cause: object = "the stream has ended"
        for attempt in range(_ATTEMPTS):
            try:
                if not self._is_written:
                    self._write()
                if self._receipts.read() is not None:
                    self._unconfirmed = None
                    return
            except (pa.ArrowException, OSError) as error:
                cause = error
            self.close()
            time.sleep(_FIRST_PAUSE_SECONDS * 2**attempt)
        raise ConnectionError(f"a worker cannot reach the one at {self._address}: {str(cause).splitlines()[0]}")


class FlightPost:
    """The `Post` of one worker. It opens a stream only to those that it writes to."""

    def __init__(self, sender: int, addresses: Sequence[str], secret: str) -> None:
        self._sender = sender
        self._addresses = addresses
        self._secret = secret
        self._streams: dict[int, _Stream] = {}

    def send(self, receiver: int, call: int, message: Array) -> None:
        if receiver not in self._streams:
            self._streams[receiver] = _Stream(self._addresses[receiver], self._sender, self._secret)
        self._streams[receiver].send(call, message)

    def confirm(self) -> None:
        for stream in self._streams.values():
            stream.confirm()

    def close(self) -> None:
        while self._streams:
            self._streams.popitem()[1].close()
