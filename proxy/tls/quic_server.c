#include "proxy/tls/quic_server.h"

#include "base/core/memory.h"
#include "proxy/tls/context.h"
#include "proxy/tls/server_connection.h"

#include <openssl/err.h>

void tls_sites_enable_quic(tls_sites *sites, config *file, const tls_options *options) {
    if (options->max_version != TLS_VERSION_1_3) {
        config_fault(file, &options->max_version,
                     "HTTP/3 needs TLS 1.3; raise `max_version`, or remove `http3`");
        return;
    }
    SSL_CTX *context = server_context_create();
    tls_sites_set_quic_context(sites, context);
    if (context_configure(context, file, options) && !quic_handshake_prepare(context))
        config_fault(file, &options->ciphers,
                     "HTTP/3 needs a TLS 1.3 cipher with AES-GCM or ChaCha20; add "
                     "TLS_AES_128_GCM_SHA256, or remove `http3`");
}

static void release(tls_connection *tls) {
    quic_handshake_free(CONTAINER_OF(tls, server_connection, tls)->quic);
    server_connection_release(tls);
}

tls_connection *tls_quic_accept(tls_worker *worker, const tls_sites *sites, const address *listener,
                                loop_task *owner, const quic_handshake_sink *sink) {
    static const connection_role role = {.release = release};
    server_connection *server = NEW(server_connection);
    SSL *ssl = memory_checked(SSL_new(tls_sites_quic_context(sites)));
    server->tls = (tls_connection){.ssl = ssl, .owner = owner, .role = &role};
    ASSERT(SSL_set_app_data(ssl, &server->tls));
    server_connection_begin(server, worker, sites, listener);
    server->quic = quic_handshake_create(ssl, sink);
    return &server->tls;
}

/* QUIC needs nothing more from OpenSSL's connection, which is large. */
static void finish(server_connection *server) {
    tls_connection *tls = &server->tls;
    tls->is_established = true;
    server_connection_established(tls);
    server->facts.protocol = SPAN(HTTP3_PROTOCOL);
    quic_handshake_free(server->quic);
    SSL_free(tls->ssl);
    server->quic = NULL;
    tls->ssl = NULL;
}

static void note_failure(server_connection *server, uint8_t alert) {
    server->refusal = ERR_GET_REASON(ERR_peek_last_error());
    const char *reason = server->refusal ? tls_library_reason() : SSL_alert_desc_string_long(alert);
    long verdict = SSL_get_verify_result(server->tls.ssl);
    fault cause;
    if (verdict == X509_V_OK)
        fault_set(&cause, "%s", reason);
    else
        fault_set(&cause, "%s: %s", reason, X509_verify_cert_error_string(verdict));
    connection_fail(&server->tls, cause.text);
}

io_status tls_quic_advance(tls_connection *tls, quic_level level, span bytes, uint8_t *alert) {
    server_connection *server = CONTAINER_OF(tls, server_connection, tls);
    if (tls->is_established) { /* RFC 9001 §4.4 and §6 leave a client nothing more to say */
        *alert = SSL_AD_UNEXPECTED_MESSAGE;
        return bytes.size == 0 ? IO_OK : connection_fail(tls, "a TLS message after the handshake");
    }
    if (bytes.size > 0) {
        tls->saw_bytes = true;
        quic_handshake_take(server->quic, level, bytes);
    }
    io_status status = quic_handshake_run(server->quic);
    *alert = quic_handshake_alert(server->quic);
    if (status == IO_OK)
        finish(server);
    else if (status == IO_FAILED)
        note_failure(server, *alert);
    ERR_clear_error();
    return status;
}

bool tls_quic_is_held(const tls_connection *tls) {
    return tls->is_held;
}
