#include "proxy/tls/challenge.h"

#include "base/tls/credential.h"

challenge_key challenge_key_make(challenge_kind kind, span name) {
    challenge_key key = {.bytes = {TABLE_ACME_ORDERS, (char)kind}};
    name = span_first(name, sizeof key.bytes - 2);
    if (name.size > 0)
        memcpy(key.bytes + 2, name.data, name.size);
    key.size = 2 + name.size;
    return key;
}

bool challenge_is_asked(dcache *farm, span name, span alpn_extension) {
    /* The authority offers this protocol alone (RFC 8737 §3), after the two lengths. */
    if (!span_equal(alpn_extension, SPAN("\x00\x0b\x0a" CHALLENGE_PROTOCOL)))
        return false;
    challenge_key key = challenge_key_make(CHALLENGE_TLS, name);
    return dcache_get(farm, challenge_key_span(&key), NULL);
}

bool challenge_use(dcache *farm, span name, SSL *connection) {
    challenge_key key = challenge_key_make(CHALLENGE_TLS, name);
    buffer pem = {0};
    credential answer = {0};
    fault why;
    bool done = dcache_get(farm, challenge_key_span(&key), &pem) &&
                credential_parse(&answer, buffer_span(&pem), buffer_span(&pem), &why) &&
                credential_use(&answer, connection);
    credential_free(&answer);
    buffer_free_secret(&pem);
    return done;
}
