"""Puts emulators on ports that pyserial can open: pseudo-terminals, or loopback sockets on Windows."""

import contextlib
import os
import select
import socket
import sys
import threading
import time
from collections.abc import Mapping
from typing import Self

from .emulator import Change, Emulator

_TICK = 0.002


class _Socket:
    def __init__(self) -> None:
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._client: socket.socket | None = None
        self.address = f"socket://127.0.0.1:{self._listener.getsockname()[1]}"

    def fileno(self) -> int:
        return (self._client or self._listener).fileno()

    def read(self) -> bytes:
        if self._client is None:
            self._client, _ = self._listener.accept()
            self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return b""
        with contextlib.suppress(ConnectionError):
            if data := self._client.recv(4096):
                return data
        self._client.close()
        self._client = None
        return b""

    def write(self, data: bytes) -> None:
        if self._client is not None:
            with contextlib.suppress(ConnectionError):
                self._client.sendall(data)

    def close(self) -> None:
        if self._client is not None:
            self._client.close()
        self._listener.close()


if sys.platform == "win32":
    _Terminal = _Socket
else:
    import tty

    class _Terminal:
        def __init__(self) -> None:
            # The host's end stays open here too, so that the port outlives a host that dies.
            self._device, self._host = os.openpty()
            tty.setraw(self._host)
            os.set_blocking(self._device, False)
            self.address = os.ttyname(self._host)

        def fileno(self) -> int:
            return self._device

        def read(self) -> bytes:
            with contextlib.suppress(BlockingIOError):
                return os.read(self._device, 4096)
            return b""

        def write(self, data: bytes) -> None:
            with contextlib.suppress(BlockingIOError):
                os.write(self._device, data)

        def close(self) -> None:
            os.close(self._device)
            os.close(self._host)


class EmulatorServer:
    """Serves named emulators from a thread, on `time.perf_counter`, while its `with` block lasts."""

    def __init__(self, emulators: Mapping[str, Emulator], *, sockets: bool = False) -> None:
        self._emulators = dict(emulators)
        self._ends = {name: _Socket() if sockets else _Terminal() for name in emulators}
        self.ports = {name: end.address for name, end in self._ends.items()}
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="emulators", daemon=True)

    def take_changes(self) -> dict[str, list[Change]]:
        """What each device has put out since the last call."""
        with self._lock:
            taken = {}
            for name, emulator in self._emulators.items():
                taken[name], emulator.changes = emulator.changes, []
            return taken

    def _serve(self) -> None:
        while not self._closing.is_set():
            ready, _, _ = select.select(list(self._ends.values()), [], [], _TICK)
            now = time.perf_counter()
            with self._lock:
                for name, end in self._ends.items():
                    if reply := self._emulators[name].receive(end.read() if end in ready else b"", now):
                        end.write(reply)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join()
        for end in self._ends.values():
            end.close()
