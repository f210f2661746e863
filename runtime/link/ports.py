"""What MAVLink travels over. A port has a `recv` and a `write` that do not block, and a `close`."""

import contextlib
import os
import re
import socket
from pathlib import Path
from typing import Any

from ..errors import InputError, ToolError

_MOST_PEERS = 8
_WRITE_TIMEOUT = 0.1  # seconds for which a serial port may be full before it counts as lost


def open_port(address: str, baud: int) -> "UdpPort | SerialPort":
    udp = re.fullmatch(r"udp(in|out):([^:\s]+):(\d{1,5})", address)
    if not (0 < int(udp[3]) < 65536 if udp else _is_serial_port(address)):
        raise InputError(f"--address {address}: expected udpin:HOST:PORT, udpout:HOST:PORT or a serial port")
    try:
        return UdpPort(udp[2], int(udp[3]), listen=udp[1] == "in") if udp else SerialPort(address, baud)
    except ImportError as error:
        raise ToolError(f"a serial port needs `pip install pyserial` ({error})") from error
    except (OSError, ValueError) as error:
        raise InputError(f"--address {address}: {error}") from error


def _is_serial_port(address: str) -> bool:
    if os.name == "nt":
        return bool(re.fullmatch(r"(\\\\\.\\)?COM\d+", address, re.IGNORECASE))
    return Path(address).is_char_device()


class UdpPort:
    """Calls an address, or listens on one and answers those who have called lately."""

    def __init__(self, host: str, port: int, listen: bool) -> None:
        address = socket.gethostbyname(host), port
        self._listens, self._peers = listen, [] if listen else [address]
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        try:
            if listen:
                self._socket.bind(address)
        except OSError:
            self._socket.close()
            raise

    def recv(self, size: int) -> bytes:
        try:
            data, peer = self._socket.recvfrom(65535)
        except OSError:  # nothing yet, or on Windows: nobody listens, or nothing has been sent
            return b""
        if self._listens and peer not in self._peers:
            self._peers = [*self._peers[1 - _MOST_PEERS :], peer]
        return data

    def write(self, packet: bytes) -> None:
        for peer in self._peers:
            with contextlib.suppress(OSError):  # a lost datagram, like any other
                self._socket.sendto(packet, peer)

    def close(self) -> None:
        self._socket.close()


class SerialPort:
    """Raises OSError once the device is gone."""

    def __init__(self, device: str, baud: int) -> None:
        import serial

        self._serial: Any = serial.Serial(device, baud, timeout=0, write_timeout=_WRITE_TIMEOUT)

    def recv(self, size: int) -> bytes:
        return self._serial.read(size)

    def write(self, packet: bytes) -> None:
        self._serial.write(packet)

    def close(self) -> None:
        self._serial.close()
