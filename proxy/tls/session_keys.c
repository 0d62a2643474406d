#include "proxy/tls/session_keys.h"

#include "base/core/memory.h"

session_keys session_keys_take(SSL *connection, uint8_t secret[EVP_MAX_MD_SIZE]) {
    const SSL_SESSION *made = SSL_get_session(connection);
    uint8_t mode = SSL_SESSION_get_max_fragment_length(made);
    return (session_keys){
        .version = (uint16_t)SSL_version(connection),
        .cipher = SSL_CIPHER_get_protocol_id(SSL_get_current_cipher(connection)),
        .has_extended_secret = SSL_get_extms_support(connection) == 1,
        .fragment_mode = mode <= TLSEXT_max_fragment_length_4096 ? mode : 0,
        .secret = span_make(secret, SSL_SESSION_get_master_key(made, secret, EVP_MAX_MD_SIZE)),
    };
}

/* Through the DER form in which OpenSSL saves sessions, and which it therefore keeps stable. */
static SSL_SESSION *make_template(bool has_extended_secret, uint8_t fragment_mode) {
    const uint8_t der[] = {
        0x30, 25,                                  /* SEQUENCE */
        0x02, 1,  1,                               /* the format's version */
        0x02, 2,  0x03, 0x03,                      /* the protocol, replaced later */
        0x04, 2,  0x13, 0x01,                      /* the cipher, replaced later */
        0x04, 0,                                   /* no ID */
        0x04, 0,                                   /* no secret */
        0xad, 3,  0x02, 1,    has_extended_secret, /* [13] flags */
        0xb1, 3,  0x02, 1,    fragment_mode,       /* [17] max_fragment_length */
    };
    const uint8_t *at = der;
    return memory_checked(d2i_SSL_SESSION(NULL, &at, sizeof der));
}

void session_templates_free(session_templates *templates) {
    for (size_t row = 0; row < COUNT_OF(templates->items); row++)
        for (size_t column = 0; column < COUNT_OF(templates->items[0]); column++)
            SSL_SESSION_free(templates->items[row][column]);
}

SSL_SESSION *session_keys_restore(const session_keys *keys, SSL *connection,
                                  session_templates *templates) {
    const uint8_t cipher_id[] = {(uint8_t)(keys->cipher >> 8), (uint8_t)keys->cipher};
    const SSL_CIPHER *cipher = SSL_CIPHER_find(connection, cipher_id);
    if (!cipher || keys->fragment_mode > TLSEXT_max_fragment_length_4096 ||
        keys->secret.size == 0 || keys->secret.size > EVP_MAX_MD_SIZE)
        return NULL;
    SSL_SESSION **blank = &templates->items[keys->has_extended_secret][keys->fragment_mode];
    if (!*blank)
        *blank = make_template(keys->has_extended_secret, keys->fragment_mode);

    SSL_SESSION *restored = memory_checked(SSL_SESSION_dup(*blank));
    SSL_SESSION_set_protocol_version(restored, keys->version);
    SSL_SESSION_set_cipher(restored, cipher);
    SSL_SESSION_set1_master_key(restored, (const uint8_t *)keys->secret.data, keys->secret.size);
    return restored;
}
