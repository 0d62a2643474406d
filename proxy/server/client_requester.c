#include "proxy/server/client_requester.h"

#include "proxy/server/client.h"
#include "proxy/tls/server.h"

static client_connection *connection_of(requester *peer) {
    return CONTAINER_OF(peer, client_connection, requester);
}

static bool is_trusted_proxy(requester *peer, const generation *settings, const address *source) {
    const client_connection *conn = connection_of(peer);
    const listener_options *listener = server_options_find_listener(
        server_settings_of(settings)->options, &conn->identity.listener);
    return listener && networks_contain(listener->forwarded_for_from.items,
                                        listener->forwarded_for_from.count, source);
}

static bool is_revoked(requester *peer) {
    tls_connection *tls = connection_of(peer)->stream.tls;
    return tls && tls_connection_is_revoked(tls);
}

static bool may_use_site(requester *peer, const generation *settings, size_t site_index) {
    const tls_connection *tls = connection_of(peer)->stream.tls;
    return !tls || tls_connection_may_ask(tls, server_settings_of(settings)->sites.certificates,
                                          site_index);
}

static void drain(requester *peer) {
    client_drain(connection_of(peer));
}

const requester_methods client_requester_methods = {is_trusted_proxy, is_revoked, may_use_site,
                                                    drain};
