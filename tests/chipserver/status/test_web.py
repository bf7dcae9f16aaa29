"""The HTTP layer's limits, on a fake clock and on real sockets."""

import socket
from ipaddress import ip_network
from unittest.mock import Mock

import pytest
from hypothesis import given
from hypothesis import strategies as st
from twisted.internet.address import IPv4Address, UNIXAddress
from twisted.internet.defer import Deferred
from twisted.internet.task import Clock
from twisted.internet.testing import StringTransport

from chipserver.settings.model import ServerSettings
from chipserver.status import web
from chipserver.status.web import Reply, WebFactory, is_our_host
from tests.support.loop import wait_until
from tests.support.status import Site

GET = b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n"


class Server:
    def __init__(self, clock=None, **settings):
        self.clock = clock or Clock()
        self.asked = []
        self.slow = Deferred()
        routes = {b"/": self._hello, b"/slow": lambda query: self.slow}
        self.factory = WebFactory(self.clock, ServerSettings(**settings), routes)

    async def _hello(self, query):
        self.asked.append(query)
        return Reply(b"hello")

    def connect(self, *chunks):
        channel = self.factory.buildProtocol(IPv4Address("TCP", "127.0.0.1", 1))
        transport = StringTransport(lenient=True)
        channel.makeConnection(transport)
        for chunk in chunks:
            if not transport.disconnecting and transport.producerState == "producing":
                channel.dataReceived(chunk)
        return transport


@pytest.mark.parametrize(
    "header",
    ["127.0.0.1:8070", "192.0.2.7", "[::1]:8070", "LINE-PC", "line-pc.:80", "line-pc:"],
)
def test_an_address_or_a_listed_name_is_ours(header):
    assert is_our_host(header, {"line-pc"})


@pytest.mark.parametrize(
    "header",
    ["", "other.example", "line-pc.example", "127.0.0.1.example", "a@127.0.0.1", "[abc]", "::1"],
)
def test_any_other_host_is_not(header):
    assert not is_our_host(header, {"line-pc"})


@given(st.text(), st.sampled_from(["", ".", ":80"]))
def test_nothing_before_a_foreign_domain_makes_it_ours(label, end):
    assert not is_our_host(f"{label}.example{end}", {"localhost"})


def test_the_machines_own_name_and_status_hosts_are_let_in():
    server = Server(status_hosts=("Line-PC.example",))
    for name, status in (socket.gethostname(), 200), ("line-pc.example", 200), ("x.example", 403):
        answer = server.connect(GET.replace(b"localhost", name.encode())).value()
        assert answer.startswith(b"HTTP/1.1 %d" % status)
    assert b"status_hosts" in answer


def test_only_allowed_peers_get_a_connection():
    far, near = (IPv4Address("TCP", host, 1) for host in ("192.0.2.9", "127.0.0.1"))
    listed = Server(status_allow=(ip_network("192.0.2.0/24"),)).factory
    assert listed.buildProtocol(far) and not listed.buildProtocol(near)
    assert Server().factory.buildProtocol(far) is None
    assert Server().factory.buildProtocol(UNIXAddress(None))


def test_a_connection_serves_one_request():
    server = Server()
    transport = server.connect(GET * 100)
    assert transport.value().count(b"hello") == len(server.asked) == 1
    assert b"Connection: close" in transport.value() and transport.disconnecting


def test_head_has_the_length_but_no_body():
    answer = Server().connect(GET.replace(b"GET", b"HEAD")).value()
    assert b"Content-Length: 5\r\n" in answer and answer.endswith(b"\r\n\r\n")


@pytest.mark.parametrize("method", [b"POST", b"PUT", b"DELETE", b"OPTIONS", b"TRACE"])
@pytest.mark.parametrize(
    "framing",
    [b"Content-Length: " + b"9" * 5000, b"Transfer-Encoding: chunked\r\nExpect: 100-continue"],
    ids=["length", "chunked"],
)
def test_other_methods_are_refused_without_waiting_for_their_body(method, framing):
    server = Server()
    transport = server.connect(method + b" / HTTP/1.1\r\n" + framing + b"\r\n\r\n")
    assert transport.value().startswith(b"HTTP/1.1 405")
    assert b"Allow: GET, HEAD" in transport.value()
    assert transport.disconnecting and not server.asked


def test_nothing_is_read_while_an_answer_is_prepared():
    server = Server()
    transport = server.connect(GET.replace(b"/ ", b"/slow ") + bytes(65536))
    assert transport.producerState == "paused"
    server.slow.callback(Reply(b"late"))
    assert transport.value().endswith(b"late")


@pytest.mark.parametrize(
    "chunks",
    [
        [b"GET /" + b"a" * web.HEAD_BYTES],
        [b"GET / HTTP/1.1\r\n" + b"A: b\r\n" * web.HEAD_LINES + b"\r\n"],
        [b"GET /?" + b"a=1&" * 1000 + b" HTTP/1.1\r\n\r\n"],
        [b"GET /", *[b"a"] * web.HEAD_READS],
    ],
    ids=["long", "many headers", "many parameters", "dripping"],
)
def test_a_request_past_a_limit_is_dropped_at_once(chunks):
    server = Server()
    assert server.connect(*chunks).disconnected
    assert not server.asked and not server.factory.channels


@given(st.lists(st.binary(max_size=30) | st.sampled_from([*GET.splitlines(True), b"Host:", b" "])))
def test_no_bytes_raise_or_get_two_answers(chunks):
    server = Server()
    transport = server.connect(*chunks)
    assert len(server.asked) <= 1 and b"HTTP/1.1 500" not in transport.value()


@pytest.mark.parametrize("sent", [b"", b"GET / HT", GET, GET.replace(b"/ ", b"/slow ")])
def test_every_connection_ends_in_time(sent):
    server = Server()
    transport = server.connect(sent)
    server.clock.advance(web.CONNECTION_SECONDS - 0.1)
    assert not transport.disconnected
    server.clock.advance(0.2)
    assert transport.disconnected
    written = transport.value()
    server.slow.callback(Reply(b"late"))
    assert transport.value() == written


def test_idle_connections_lock_nobody_out():
    server = Server()
    idle = [server.connect() for _ in range(web.MOST_CONNECTIONS)]
    assert server.connect(GET).value().endswith(b"hello")
    assert [each.disconnected for each in idle] == [True] + [False] * (len(idle) - 1)


def test_a_closed_port_is_not_read_again():
    server, port = Server(), Mock()
    server.factory.pace(port)
    transport = server.connect()
    server.factory.close()
    server.clock.advance(1)
    assert transport.disconnected and port.stopListening.called and not port.startReading.called


def test_a_real_port_takes_one_connection_for_each_gap(loop):
    server = Server()
    port = loop.call(loop.reactor.listenTCP, 0, server.factory, interface="127.0.0.1")
    loop.call(server.factory.pace, port)
    site = Site(port.getHost().port)
    assert site.fetch("/").text == "hello"
    clients = [socket.create_connection(("127.0.0.1", site.port), 20) for _ in range(5)]
    try:
        for client in clients:
            client.sendall(GET)
        for served, client in enumerate(clients, 2):
            loop.call(server.clock.advance, web.ACCEPT_GAP_SECONDS * 1.01)
            assert client.recv(12) == b"HTTP/1.1 200"
            wait_until(lambda: not server.factory.channels)
            assert len(server.asked) == served
    finally:
        loop.call(server.factory.close)
        for client in clients:
            client.close()
