#include "proxy/origin/dial.h"

#include "base/proxy_protocol.h"
#include "base/socket.h"

bool dial_start(wire *link, origin_server *server, task *owner, const address *source,
                const address *destination) {
    const endpoint *named = &server->owner->url.at;
    address at = origin_server_address(server);
    int fd = named->is_unix ? socket_connect_unix(named->host) : socket_connect(&at);
    if (fd < 0 || !wire_open(link, fd, owner))
        return false;
    if (server->owner->proxy_protocol)
        proxy_header_write(&link->channel.out, source, destination);
    return true;
}

io_status dial_continue(wire *link, const origin *source) {
    if (!link->tls) {
        io_status status = channel_connected(&link->channel);
        if (status != IO_OK || !source->tls)
            return status;
        link->tls =
            tls_link_connect(source->tls, &link->channel, source->server_name, source->url.at.port);
    }
    io_status status = tls_link_handshake(link->tls);
    return status == IO_END ? IO_FAILED : status;
}
