/* ngtcp2 and nghttp3 under the names of their 1.x versions. This is the only file that knows how
 * ngtcp2 0.12 and nghttp3 0.8, which Debian 12 has, differ from those. */
#pragma once

#include "base/core/span.h"

#include <nghttp3/nghttp3.h>
#include <ngtcp2/ngtcp2.h>

#if NGTCP2_VERSION_NUM >= 0x010000

#define QUIC_NO_KEEP_ALIVE UINT64_MAX

/* What the callback for path validation has gained. */
#define QUIC_OLD_PATH_PARAMETER const ngtcp2_path *old_path __attribute__((unused)),

static inline span quic_header_token(const ngtcp2_pkt_hd *header) {
    return span_make(header->token, header->tokenlen);
}

static inline void quic_settings_set_token(ngtcp2_settings *settings, span token) {
    settings->token = (const uint8_t *)token.data;
    settings->tokenlen = token.size;
    settings->token_type = NGTCP2_TOKEN_TYPE_RETRY;
}

static inline void quic_set_original_id(ngtcp2_transport_params *parameters, const ngtcp2_cid *id) {
    parameters->original_dcid = *id;
    parameters->original_dcid_present = 1;
}

#else

#define QUIC_NO_KEEP_ALIVE 0
#define QUIC_OLD_PATH_PARAMETER

#define ngtcp2_encryption_level ngtcp2_crypto_level
#define NGTCP2_ENCRYPTION_LEVEL_INITIAL NGTCP2_CRYPTO_LEVEL_INITIAL
#define NGTCP2_ENCRYPTION_LEVEL_HANDSHAKE NGTCP2_CRYPTO_LEVEL_HANDSHAKE
#define NGTCP2_ENCRYPTION_LEVEL_1RTT NGTCP2_CRYPTO_LEVEL_APPLICATION
#define ngtcp2_conn_info ngtcp2_conn_stat
#define ngtcp2_conn_get_conn_info ngtcp2_conn_get_conn_stat
#define ngtcp2_ccerr ngtcp2_connection_close_error
#define ngtcp2_ccerr_set_transport_error ngtcp2_connection_close_error_set_transport_error
#define ngtcp2_ccerr_set_application_error ngtcp2_connection_close_error_set_application_error
#define ngtcp2_conn_tls_handshake_completed ngtcp2_conn_handshake_completed
#define ngtcp2_conn_decode_and_set_remote_transport_params                                         \
    ngtcp2_conn_decode_remote_transport_params
#define ngtcp2_conn_shutdown_stream(conn, flags, id, error)                                        \
    ngtcp2_conn_shutdown_stream(conn, id, error)
#define ngtcp2_conn_shutdown_stream_read(conn, flags, id, error)                                   \
    ngtcp2_conn_shutdown_stream_read(conn, id, error)

static inline span quic_header_token(const ngtcp2_pkt_hd *header) {
    return span_make(header->token.base, header->token.len);
}

static inline void quic_settings_set_token(ngtcp2_settings *settings, span token) {
    settings->token = (ngtcp2_vec){(uint8_t *)token.data, token.size};
}

static inline void quic_set_original_id(ngtcp2_transport_params *parameters, const ngtcp2_cid *id) {
    parameters->original_dcid = *id;
}

#endif

/* When a client migrates just after a NAT rebinding, ngtcp2 before 1.4 retires the ID of the old
 * path and yet goes on holding it. It would retire it again, and can then abort. */
static inline bool quic_holds_retired_id(ngtcp2_conn *conn) {
#if NGTCP2_VERSION_NUM < 0x010400
    ngtcp2_cid_token ids[8]; /* the current one, two for a validation, and two retired ones */
#if NGTCP2_VERSION_NUM < 0x010000
    ASSERT(ngtcp2_conn_get_num_active_dcid(conn) <= COUNT_OF(ids));
#else
    ASSERT(ngtcp2_conn_get_active_dcid(conn, NULL) <= COUNT_OF(ids));
#endif
    size_t count = ngtcp2_conn_get_active_dcid(conn, ids);
    for (size_t i = 0; i < count; i++)
        for (size_t j = 0; j < i; j++)
            if (ids[i].seq == ids[j].seq)
                return true;
#endif
    (void)conn;
    return false;
}

static inline span quic_id_span(const ngtcp2_cid *id) {
    return span_make(id->data, id->datalen);
}
