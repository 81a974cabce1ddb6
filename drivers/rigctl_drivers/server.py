"""Puts emulators on ports that drivers can open: pseudo-terminals on Linux, else loopback sockets."""

import contextlib
import os
import select
import socket
import struct
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from typing import Self

from .emulator import Change, Emulator


class SocketEnd:
    def __init__(self) -> None:
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.setblocking(False)
        self._client: socket.socket | None = None
        self.address = f"socket://127.0.0.1:{self._listener.getsockname()[1]}"

    def fileno(self) -> int:
        return (self._client or self._listener).fileno()

    def read(self) -> bytes:
        """All that has come, from hosts that have since left too."""
        received = b""
        with contextlib.suppress(BlockingIOError, ConnectionAbortedError):
            while True:
                received += self._read_some()
        return received

    def _read_some(self) -> bytes:
        if self._client is None:
            self._client, _ = self._listener.accept()
            self._client.setblocking(False)
            with contextlib.suppress(OSError):  # macOS refuses once the host has left
                self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.suppress(ConnectionError):
            if data := self._client.recv(4096):
                return data
        self._client.close()
        self._client = None
        return b""

    def write(self, data: bytes) -> None:
        if self._client is not None:
            with contextlib.suppress(ConnectionError, BlockingIOError):
                self._client.sendall(data)

    def unplug(self) -> None:
        if self._client is not None:
            # A reset, since after an orderly close the host's next write would still succeed.
            no_linger = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
            with contextlib.suppress(OSError):
                self._client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, no_linger)
            self._client.close()
            self._client = None
        self._listener.close()

    def close(self) -> None:
        self.unplug()


# Windows has no pseudo-terminals, and those of macOS refuse the baud rates of several devices.
if sys.platform != "linux":
    TerminalEnd = SocketEnd
else:
    import tty

    class TerminalEnd:
        def __init__(self) -> None:
            # The host's end stays open here too, so that the port outlives a host that dies,
            # and so that no other terminal gets its name once it is unplugged.
            device, self._host = os.openpty()
            tty.setraw(self._host)
            os.set_blocking(device, False)
            self._device = os.fdopen(device, "r+b", buffering=0)
            self.address = os.ttyname(self._host)

        def fileno(self) -> int:
            return self._device.fileno()

        def read(self) -> bytes:
            return self._device.read(4096) or b""

        def write(self, data: bytes) -> None:
            self._device.write(data)

        def unplug(self) -> None:
            self._device.close()

        def close(self) -> None:
            self.unplug()
            os.close(self._host)


_TICK = 0.002


class EmulatorServer:
    """Serves named emulators from a thread, on `time.perf_counter`, while its `with` block lasts."""

    def __init__(self, emulators: Mapping[str, Emulator], *, sockets: bool = False) -> None:
        self._emulators = dict(emulators)
        self._ends = {name: SocketEnd() if sockets else TerminalEnd() for name in emulators}
        self._plugged = dict(self._ends)
        self.ports = {name: end.address for name, end in self._ends.items()}
        self._turn = threading.Condition()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="emulators", daemon=True)

    @contextlib.contextmanager
    def locked(self) -> Iterator[Mapping[str, Emulator]]:
        """The emulators, brought up to date and held still. Be brief: no device answers meanwhile."""
        with self._turn:
            self._exchange()
            yield self._emulators

    def take_changes(self) -> dict[str, list[Change]]:
        """What each device has put out since the last call."""
        with self.locked() as emulators:
            taken = {}
            for name, emulator in emulators.items():
                taken[name], emulator.changes = emulator.changes, []
            return taken

    def fail(self, name: str, fault: str) -> None:
        with self.locked() as emulators:
            emulators[name].fail(fault)

    def press(self, name: str, key: int) -> None:
        with self.locked() as emulators:
            emulators[name].press(key, time.perf_counter())

    def unplug(self, name: str) -> None:
        """Cut the cable: the host's reads and writes fail from now on, and the device keeps its state."""
        with self.locked():
            self._plugged.pop(name, None)
            self._ends[name].unplug()
            self._turn.wait(1.0)  # the system closes the port only when the thread has stopped watching it

    def _exchange(self) -> None:
        for name, emulator in self._emulators.items():
            end = self._plugged.get(name)
            reply = emulator.receive(end.read() if end else b"", time.perf_counter())
            if end and reply:
                end.write(reply)

    def _serve(self) -> None:
        while not self._closing.is_set():
            with self.locked():
                watched = [end.fileno() for end in self._plugged.values()]
                self._turn.notify_all()
            try:
                select.select(watched, [], [], _TICK)
            except OSError:  # a port has just been closed, or Windows has none to watch
                time.sleep(_TICK)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join()
        with self.locked():
            self._plugged.clear()
            for end in self._ends.values():
                end.close()
