#include "proxy/origin/dial.h"

#include "base/net/proxy_protocol.h"
#include "base/net/socket.h"

#include <errno.h>

bool dial_start(byte_stream *stream, origin_server *server, loop_task *task, const address *source,
                const address *destination) {
    const endpoint *named = &server->origin->url.at;
    address at = origin_server_address(server);
    int fd = named->is_unix ? socket_connect_unix(named->host) : socket_connect(&at);
    if (fd < 0 || !byte_stream_open(stream, fd, task))
        return false;
    if (server->origin->proxy_protocol)
        proxy_header_write(&stream->sock.out, source, destination);
    return true;
}

refusal dial_refusal(int error) {
    bool is_shortage = error == EMFILE || error == ENFILE || error == ENOMEM || error == ENOBUFS;
    return is_shortage ? REFUSAL_NO_DESCRIPTORS : REFUSAL_ORIGIN_UNREACHABLE;
}

static io_status dial_advance(byte_stream *stream, const proxy_origin *origin, bool offers_http2) {
    if (!stream->tls) {
        io_status status = buffered_socket_connected(&stream->sock);
        if (status != IO_OK || !origin->tls)
            return status;
        stream->tls = tls_connection_connect(origin->tls, &stream->sock, origin->server_name,
                                             origin->url.at.port);
        if (offers_http2)
            tls_connection_offer_http2(stream->tls);
    }
    io_status status = tls_connection_handshake(stream->tls);
    return status == IO_END ? IO_FAILED : status;
}

io_status dial_continue(byte_stream *stream, const proxy_origin *origin) {
    return dial_advance(stream, origin, false);
}

io_status dial_continue_http2(byte_stream *stream, const proxy_origin *origin) {
    return dial_advance(stream, origin, true);
}
