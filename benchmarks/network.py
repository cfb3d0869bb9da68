"""An rsync daemon on loopback, behind a relay that delays each round trip and counts what passes."""

import asyncio
import contextlib
import os
import socket
import subprocess
import threading
import time

PORT = 18873  # The load's certificates name it.
BASE = f"rsync://127.0.0.1:{PORT}/repo/"
ROUND_TRIP = 0.1


class Relay:
    def __init__(self, daemon_port):
        self.connections = self.bytes = self.most_at_once = self._open = 0
        self._daemon_port = daemon_port

    def reset(self):
        self.connections = self.bytes = self.most_at_once = 0

    async def serve(self, from_client, to_client):
        self.connections += 1
        self._open += 1
        self.most_at_once = max(self.most_at_once, self._open)
        await asyncio.sleep(ROUND_TRIP)  # TCP's own handshake
        from_daemon, to_daemon = await asyncio.open_connection("127.0.0.1", self._daemon_port)
        down = asyncio.create_task(self._pass_along(from_daemon, to_client))
        await self._pass_along(from_client, to_daemon, at_end=self._hung_up)
        await down
        to_client.close()
        to_daemon.close()

    def _hung_up(self):
        self._open -= 1

    async def _pass_along(self, reader, writer, at_end=lambda: None):
        in_flight = asyncio.Queue()

        async def deliver():
            with contextlib.suppress(OSError):
                while True:
                    due, data = await in_flight.get()
                    await asyncio.sleep(due - time.monotonic())
                    if not data:
                        return writer.write_eof()
                    writer.write(data)

        delivery = asyncio.create_task(deliver())
        with contextlib.suppress(OSError):
            while data := await reader.read(1 << 18):
                self.bytes += len(data)
                in_flight.put_nowait((time.monotonic() + ROUND_TRIP / 2, data))
        at_end()
        in_flight.put_nowait((time.monotonic() + ROUND_TRIP / 2, b""))
        await delivery


@contextlib.contextmanager
def distant_server(folder):
    """Serves the `cache` of a load at BASE, and gives the relay."""
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    lines = ["use chroot = no", "reverse lookup = no", "address = 127.0.0.1", f"port = {port}", "log file = /dev/null"]
    lines += ["uid = 0", "gid = 0"] if os.getuid() == 0 else []
    lines += ["[repo]", f"path = {folder}/cache/127.0.0.1:{PORT}/repo", ""]
    (folder / "rsyncd.conf").write_text("\n".join(lines))
    command = ["rsync", "--daemon", "--no-detach", f"--config={folder}/rsyncd.conf"]
    relay, loop = Relay(port), asyncio.new_event_loop()
    server = loop.run_until_complete(asyncio.start_server(relay.serve, "127.0.0.1", PORT))
    thread = threading.Thread(target=loop.run_forever)
    with subprocess.Popen(command, stdin=subprocess.DEVNULL) as daemon:
        thread.start()
        try:
            time.sleep(0.5)  # for the daemon to listen
            yield relay
        finally:
            time.sleep(2 * ROUND_TRIP)  # for the last connection to end
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            server.close()
            daemon.terminate()
