import os
import socket

import pytest

from eisacq_drivers.readable import is_readable

resource = pytest.importorskip("resource")


def test_a_socket_with_a_high_file_number_can_be_asked():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], 2048), limits[1]))
    near, far = socket.socketpair()
    with near, far, socket.socket(fileno=os.dup2(near.fileno(), 2000)) as high:
        assert not is_readable(high)
        far.sendall(b"x")
        assert is_readable(high, 1.0)
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)
