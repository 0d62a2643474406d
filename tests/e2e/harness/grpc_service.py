"""A real gRPC server and client. Messages are plain bytes, so nothing needs generating."""
import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc

from .waiting import PATIENCE

ANY_SIZE = [("grpc.max_receive_message_length", -1), ("grpc.max_send_message_length", -1)]
SERVING, NOT_SERVING = b"\x08\x01", b"\x08\x02"


class Service(grpc.ServerInterceptor):
    """`begun` gets the context of each call of Hang, and `ended` gets it when that call ends.
    `call_ids` has the `call-id` of each call whose head the library has handed over."""

    def __init__(self, lab, where=None, identity=None, name=b"", options=()):
        self.name, self.health, self.health_requests = name, SERVING, []
        self.begun, self.ended = queue.Queue(), queue.Queue()
        self.flooded_bytes, self.call_ids = 0, []
        self.where = where or lab.address()
        self.url = (self.where if self.where.startswith("unix:") else
                    f"{'https' if identity else 'http'}://{self.where}")
        self.server = grpc.server(ThreadPoolExecutor(32), interceptors=[self],
                                  options=[*ANY_SIZE, *options])
        one, many = grpc.unary_unary_rpc_method_handler, grpc.unary_stream_rpc_method_handler
        self.server.add_generic_rpc_handlers([
            grpc.method_handlers_generic_handler("test.Service", {
                "Echo": one(lambda message, _: self.name + message),
                "Repeat": many(lambda message, _: (message + b"%d" % i for i in range(100))),
                "Join": grpc.stream_unary_rpc_method_handler(lambda parts, _: b"".join(parts)),
                "Chat": grpc.stream_stream_rpc_method_handler(lambda parts, _: iter(parts)),
                "Mirror": one(self._mirror), "Fail": one(self._fail), "Hang": many(self._hang),
                "Flood": many(self._flood)}),
            grpc.method_handlers_generic_handler("grpc.health.v1.Health",
                                                 {"Check": one(self._check)})])
        if identity:
            self.server.add_secure_port(self.where, grpc.ssl_server_credentials(
                [(identity.key.read_bytes(), identity.cert.read_bytes())]))
        else:
            self.server.add_insecure_port(self.where)
        self.server.start()
        lab.closing(self)

    def intercept_service(self, continuation, details):
        self.call_ids += [value for key, value in details.invocation_metadata if key == "call-id"]
        return continuation(details)

    def _mirror(self, message, context):
        context.send_initial_metadata([(f"got-{key}", value)
                                       for key, value in context.invocation_metadata()])
        context.set_trailing_metadata([("last-bin", message)])
        return b""

    def _fail(self, message, context):
        context.set_trailing_metadata([("grpc-status-details-bin", message)])
        context.abort(grpc.StatusCode.FAILED_PRECONDITION, "100% not so: é")

    def _hang(self, message, context):
        over = threading.Event()
        context.add_callback(over.set)
        if message:
            yield message
        self.begun.put(context)
        over.wait(PATIENCE)
        self.ended.put(context)

    def _flood(self, message, context):
        for _ in range(int(message)):
            self.flooded_bytes += 1 << 16
            yield bytes(1 << 16)

    def _check(self, message, context):
        self.health_requests.append(message)
        return self.health

    def close(self):
        self.server.stop(0).wait()


class Client:
    """`client.one_to_one("Echo", b"hi")` makes a call, and likewise for the other three kinds."""

    def __init__(self, proxy, tls=True):
        options = [*ANY_SIZE, ("grpc.enable_retries", 0), ("grpc.enable_http_proxy", 0),
                   ("grpc.use_local_subchannel_pool", 1), ("grpc.default_authority", "localhost")]
        self.channel = (
            grpc.secure_channel(proxy.address,
                                grpc.ssl_channel_credentials(proxy.lab.ca.cert.read_bytes()),
                                [*options, ("grpc.ssl_target_name_override", "localhost")])
            if tls else grpc.insecure_channel(f"127.0.0.1:{proxy.plain_port}", options))
        proxy.lab.closing(self.channel)

    def _call(self, kind, method, request, timeout=PATIENCE, **keywords):
        return kind(f"/test.Service/{method}")(request, timeout=timeout, **keywords)

    def one_to_one(self, *arguments, **keywords):
        return self._call(self.channel.unary_unary, *arguments, **keywords)

    def one_to_many(self, *arguments, **keywords):
        return self._call(self.channel.unary_stream, *arguments, **keywords)

    def many_to_one(self, *arguments, **keywords):
        return self._call(self.channel.stream_unary, *arguments, **keywords)

    def many_to_many(self, *arguments, **keywords):
        return self._call(self.channel.stream_stream, *arguments, **keywords)
