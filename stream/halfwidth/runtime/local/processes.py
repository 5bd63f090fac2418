"""Child processes that are ended with their parent's `with` block."""

import socket
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path


def free_port() -> int:
    """A port for a server that may take some seconds to start.

    A connection that the listening side has closed stays in TIME_WAIT for about a minute. The system then gives its
    port to no other socket, while a server that asks for it by number, with SO_REUSEADDR, gets it.
    """
    with socket.create_server(("127.0.0.1", 0)) as server, socket.create_connection(server.getsockname()):
        server.accept()[0].close()
        return int(server.getsockname()[1])


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def spawn(command: Sequence[str], log: Path, env: dict[str, str] | None = None) -> "subprocess.Popen[bytes]":
    with log.open("ab") as output:
        return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=env)


def end(process: "subprocess.Popen[bytes]", patience: float) -> None:
    """Ask it to stop, and insist after `patience` seconds, or at a second Ctrl-C."""
    try:
        process.terminate()
        process.wait(patience)
    except subprocess.TimeoutExpired:
        pass
    finally:
        process.kill()
        process.wait()


@contextmanager
def running(
    command: Sequence[str], log: Path, env: dict[str, str] | None = None
) -> Iterator["subprocess.Popen[bytes]"]:
    process = spawn(command, log, env)
    try:
        yield process
    finally:
        end(process, 10)


def last_line(log: Path) -> str:
    """The line of a log most likely to say what went wrong."""
    lines = [line for line in log.read_text("utf-8", "replace").splitlines() if line.strip()]
    errors = [line for line in lines if "ERROR" in line or "Exception" in line]
    return (errors[:1] or lines[-1:] or ["it left no log"])[0][:300]
