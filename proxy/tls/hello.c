#include "proxy/tls/hello.h"

#include "base/core/cursor.h"

#include <openssl/ssl.h>

span hello_server_name(const hello_fields *hello, char name[HELLO_NAME_MAX]) {
    cursor extension = cursor_over(hello->server_name);
    cursor names = cursor_over(cursor_vector(&extension, 2));
    uint64_t kind = cursor_integer(&names, 1);
    span sent = cursor_vector(&names, 2);
    if (kind != TLSEXT_NAMETYPE_host_name || sent.size > HELLO_NAME_MAX)
        return SPAN("");
    if (span_ends_with(sent, SPAN(".")))
        sent.size--;
    for (size_t i = 0; i < sent.size; i++)
        name[i] = ascii_lower(sent.data[i]);
    return span_make(name, sent.size);
}

/* RFC 8446 §4.2.1 */
static bool lists_tls_1_3(span supported_versions) {
    cursor extension = cursor_over(supported_versions);
    cursor versions = cursor_over(cursor_vector(&extension, 1));
    while (versions.rest.size > 0)
        if (cursor_integer(&versions, 2) == TLS1_3_VERSION)
            return true;
    return false;
}

/* RFC 8446 §4.2.11. Clients send one identity, or the newest first. */
static span first_identity(span pre_shared_key) {
    cursor extension = cursor_over(pre_shared_key);
    cursor identities = cursor_over(cursor_vector(&extension, 2));
    return cursor_vector(&identities, 2);
}

hello_offer hello_find_offer(const hello_fields *hello, bool server_has_tls_1_3) {
    bool client_has_tls_1_3 = lists_tls_1_3(hello->supported_versions);
    if (client_has_tls_1_3 && server_has_tls_1_3) {
        span identity = first_identity(hello->pre_shared_key);
        return (hello_offer){.identity = identity,
                             .is_ticket = identity.size > SSL_MAX_SSL_SESSION_ID_LENGTH};
    }
    if (hello->session_ticket.size > 0) /* RFC 5077 §3.4: the ID beside it means nothing */
        return (hello_offer){.identity = hello->session_ticket, .is_ticket = true};
    return (hello_offer){.identity = hello->session_id, .may_be_noise = client_has_tls_1_3};
}

span hello_find_protocol(span offered, span wanted) {
    for (cursor at = cursor_over(offered); at.rest.size > 0;) {
        span protocol = cursor_vector(&at, 1);
        if (span_equal(protocol, wanted))
            return protocol;
    }
    return SPAN("");
}

span hello_choose_protocol(span offered, bool may_use_h2) {
    static const span spoken[] = {SPAN_INIT("h2"), SPAN_INIT("http/1.1"), SPAN_INIT("http/1.0")};
    for (size_t i = may_use_h2 ? 0 : 1; i < COUNT_OF(spoken); i++) {
        span protocol = hello_find_protocol(offered, spoken[i]);
        if (protocol.size > 0)
            return protocol;
    }
    return SPAN("");
}
