#include "proxy/tls/server.h"

#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/telemetry/log.h"
#include "base/tls/library.h"
#include "proxy/tls/challenge.h"
#include "proxy/tls/context.h"
#include "proxy/tls/counters.h"
#include "proxy/tls/quic_handshake.h"
#include "proxy/tls/resumption.h"
#include "proxy/tls/server_connection.h"
#include "proxy/tls/service_private.h"
#include "proxy/tls/subject.h"

#include <time.h>

/* A chain of this size still fits a record and a ticket. */
#define CLIENT_CHAIN_LIMIT (48 * KIB)

static span extension_of(SSL *connection, unsigned type) {
    const uint8_t *bytes;
    size_t size;
    return SSL_client_hello_get0_ext(connection, type, &bytes, &size) ? span_make(bytes, size)
                                                                      : SPAN("");
}

static hello_fields fields_of(SSL *connection) {
    const uint8_t *id;
    size_t id_size = SSL_client_hello_get0_session_id(connection, &id);
    return (hello_fields){
        .session_id = span_make(id, id_size),
        .server_name = extension_of(connection, TLSEXT_TYPE_server_name),
        .supported_versions = extension_of(connection, TLSEXT_TYPE_supported_versions),
        .pre_shared_key = extension_of(connection, TLSEXT_TYPE_psk),
        .session_ticket = extension_of(connection, TLSEXT_TYPE_session_ticket),
    };
}

static bool choose_site(server_connection *server, span name) {
    static const tls_site_options no_options;
    static const char *challenge_protocol[] = {CHALLENGE_PROTOCOL};
    static const option_texts challenge_protocols = {challenge_protocol, 1};
    static const tls_site challenge_site = {.options = &no_options,
                                            .own_protocols = &challenge_protocols};

    span alpn = extension_of(server->tls.ssl, TLSEXT_TYPE_application_layer_protocol_negotiation);
    bool is_challenge = !server->quic && challenge_is_asked(server->worker->farm, name, alpn);
    size_t index = is_challenge ? 0 : tls_sites_for_hello(server->sites, server->listener, name);
    if (index == TLS_SITE_NONE)
        return false;
    server->site = is_challenge ? &challenge_site : tls_sites_get(server->sites, index);
    server->facts.site = index;
    server->facts.is_challenge = is_challenge;
    server->facts.server_name = span_make(memory_copy(name.data, name.size), name.size);
    /* This must be set from the hello callback, because OpenSSL picks the session to resume before
     * it calls the server name callback. A challenge's is random, so that it never resumes. */
    server->binding = session_binding(name, server->site->policy);
    if (is_challenge)
        random_secure(server->binding.bytes, TLS_DIGEST_SIZE);
    return SSL_set_session_id_context(server->tls.ssl, server->binding.bytes, TLS_DIGEST_SIZE);
}

/* OpenSSL would let a hello pass that has no ALPN, which QUIC must not (RFC 9001 §8). 0 if it has
 * all that it needs, and else the alert. */
static int check_quic_hello(SSL *connection, const hello_fields *hello) {
    if (extension_of(connection, TLSEXT_TYPE_application_layer_protocol_negotiation).size == 0)
        return SSL_AD_NO_APPLICATION_PROTOCOL;
    if (extension_of(connection, QUIC_PARAMETERS_EXTENSION).size == 0)
        return SSL_AD_MISSING_EXTENSION;
    return hello->session_id.size > 0 ? SSL_AD_ILLEGAL_PARAMETER : 0;
}

/* Runs again after a look-up, and for the hello that answers a HelloRetryRequest. */
static int on_hello(SSL *connection, int *alert, void *unused) {
    (void)unused;
    server_connection *server = server_connection_of(connection);
    if (server->tls.is_established) { /* OpenSSL refuses to renegotiate before it comes to this */
        *alert = SSL_AD_NO_RENEGOTIATION;
        return SSL_CLIENT_HELLO_ERROR;
    }
    hello_fields hello = fields_of(connection);
    if (server->quic && (*alert = check_quic_hello(connection, &hello)) != 0)
        return SSL_CLIENT_HELLO_ERROR;
    char storage[HELLO_NAME_MAX];
    span name = hello_server_name(&hello, storage);
    if (server->site ? !span_equal(name, server->facts.server_name) /* RFC 8446 §4.1.2 */
                     : !choose_site(server, name)) {
        *alert = server->site ? SSL_AD_ILLEGAL_PARAMETER : SSL_AD_UNRECOGNIZED_NAME;
        return SSL_CLIENT_HELLO_ERROR;
    }
    hello_offer offer =
        hello_find_offer(&hello, SSL_get_max_proto_version(connection) == TLS1_3_VERSION);
    return resumption_prepare(server, &offer) ? SSL_CLIENT_HELLO_SUCCESS : SSL_CLIENT_HELLO_RETRY;
}

/* Only acknowledges the name (RFC 6066 §3). */
static int on_server_name(SSL *connection, int *alert, void *unused) {
    (void)connection, (void)alert, (void)unused;
    return SSL_TLSEXT_ERR_OK;
}

/* Asks only once, though a HelloRetryRequest brings a second hello. */
static bool is_within_rate_limit(server_connection *server) {
    if (server->admits_full_handshake)
        server->is_rate_limited = !server->admits_full_handshake(server->admits_context);
    server->admits_full_handshake = NULL;
    return !server->is_rate_limited;
}

static bool use_acme_certificates(server_connection *server) {
    const char *first_host = server->site->options->hosts.items[0];
    if (tls_managed_use(tls_service_managed(server->worker->service), server->facts.server_name,
                        first_host, server->tls.ssl))
        return true;
    log_limited(LOG_WARNING, "the site %s has no certificate yet; `tlsfarm status` says why",
                first_host);
    return false;
}

/* Installs the site's certificates and its client policy. The shared context has no certificate of
 * its own, so no full handshake can succeed without passing through here. */
static int on_full_handshake(SSL *connection, void *unused) {
    (void)unused;
    server_connection *server = server_connection_of(connection);
    const tls_site *site = server->site;
    if (!is_within_rate_limit(server))
        return 0;
    resumption_begin_session(server, NULL);
    if (site->policy)
        client_policy_ask(site->policy, connection);
    if (server->facts.is_challenge)
        return challenge_use(server->worker->farm, server->facts.server_name, connection);
    if (site->options->uses_acme)
        return use_acme_certificates(server);
    for (size_t i = 0; i < site->certificates.count; i++)
        if (!credential_use(&site->certificates.items[i]->credential, connection))
            return 0;
    return 1;
}

static int on_client_chain(X509_STORE_CTX *check, void *unused) {
    (void)unused;
    server_connection *server = server_connection_of(
        X509_STORE_CTX_get_ex_data(check, SSL_get_ex_data_X509_STORE_CTX_idx()));
    verified_chain proof;
    buffer memory = {0};
    bool is_good =
        server->site->policy && client_policy_verify(server->site->policy, check, &proof, &memory);
    if (is_good)
        resumption_begin_session(server, &proof);
    buffer_free(&memory);
    return is_good;
}

static int on_status_wanted(SSL *connection, void *unused) {
    (void)unused;
    const server_connection *server = server_connection_of(connection);
    const tls_site *site = server->site;
    if (site->options->fetches_ocsp &&
        tls_managed_use_staple(tls_service_managed(server->worker->service), connection))
        return SSL_TLSEXT_ERR_OK;
    for (size_t i = 0; i < site->certificates.count; i++) {
        const served_certificate *served = site->certificates.items[i];
        if (served->credential.leaf == SSL_get_certificate(connection) &&
            staple_use(&served->staple, connection))
            return SSL_TLSEXT_ERR_OK;
    }
    return SSL_TLSEXT_ERR_NOACK;
}

/* As a part of `wanted`; empty if the site speaks none of them. */
static span choose_protocol(const server_connection *server, span wanted) {
    const tls_site *site = server->site;
    bool is_http = site->offer != TLS_ALPN_NONE;
    if (server->quic)
        return is_http ? hello_find_protocol(wanted, SPAN(HTTP3_PROTOCOL)) : SPAN("");
    const SSL_CIPHER *cipher = SSL_get_pending_cipher(server->tls.ssl);
    bool may_use_h2 = site->offer == TLS_ALPN_HTTP2 &&
                      (!cipher || SSL_CIPHER_is_aead(cipher)); /* RFC 9113 §9.2.2 */
    span protocol = is_http ? hello_choose_protocol(wanted, may_use_h2) : SPAN("");
    for (size_t i = 0; protocol.size == 0 && i < site->own_protocols->count; i++)
        protocol = hello_find_protocol(wanted, span_of(site->own_protocols->items[i]));
    return protocol;
}

static int on_protocols(SSL *connection, const uint8_t **chosen, uint8_t *chosen_size,
                        const uint8_t *offered, unsigned offered_size, void *unused) {
    (void)unused;
    const server_connection *server = server_connection_of(connection);
    const tls_site *site = server->site;
    if (!server->quic && site->offer == TLS_ALPN_NONE && site->own_protocols->count == 0)
        return SSL_TLSEXT_ERR_NOACK;
    span protocol = choose_protocol(server, span_make(offered, offered_size));
    if (protocol.size == 0)
        return SSL_TLSEXT_ERR_ALERT_FATAL; /* RFC 7301 §3.2 */
    *chosen = (const uint8_t *)protocol.data;
    *chosen_size = (uint8_t)protocol.size;
    return SSL_TLSEXT_ERR_OK;
}

SSL_CTX *server_context_create(void) {
    SSL_CTX *context = tls_context_create(TLS_server_method());
    SSL_CTX_set_client_hello_cb(context, on_hello, NULL);
    SSL_CTX_set_tlsext_servername_callback(context, on_server_name);
    SSL_CTX_set_cert_cb(context, on_full_handshake, NULL);
    SSL_CTX_set_cert_verify_callback(context, on_client_chain, NULL);
    SSL_CTX_set_tlsext_status_cb(context, on_status_wanted);
    SSL_CTX_set_alpn_select_cb(context, on_protocols, NULL);
    SSL_CTX_set_max_cert_list(context, CLIENT_CHAIN_LIMIT);
    resumption_set_callbacks(context);
    return context;
}

tls_sites *tls_sites_build(config *file, const tls_options *options,
                           const tls_session_options *sessions, const tls_site_plan *plans,
                           size_t count, const tls_sites *previous) {
    return tls_sites_load(server_context_create(), file, options, sessions, plans, count, previous);
}

/* RFC 9440 §2.2: the DER as a structured field's byte sequence. */
static span format_client_certificate(span der) {
    buffer text = {0};
    buffer_append(&text, SPAN(":"));
    tls_append_base64(&text, der);
    buffer_append(&text, SPAN(":"));
    span value = buffer_span(&text);
    value.data = memory_copy(value.data, value.size);
    buffer_free(&text);
    return value;
}

static void gather_facts(server_connection *server) {
    const SSL *connection = server->tls.ssl;
    tls_facts *facts = &server->facts;
    facts->protocol = tls_connection_protocol(&server->tls);
    facts->version = SSL_get_version(connection);
    facts->cipher = SSL_get_cipher_name(connection);
    facts->resumed = SSL_session_reused(connection);
    if (server->session->client.leaf.size > 0) {
        facts->client_certificate = format_client_certificate(server->session->client.leaf);
        facts->client_subject = tls_subject_format(server->session->client.leaf);
    }

    buffer hex = {0};
    buffer_append_hex(&hex, span_make(server->session->handle, SESSION_HANDLE_SIZE));
    memcpy(server->handle_text, buffer_text(&hex), sizeof server->handle_text);
    facts->session_handle = span_make(server->handle_text, sizeof server->handle_text);
    buffer_free(&hex);
}

void server_connection_established(tls_connection *tls) {
    server_connection *server = CONTAINER_OF(tls, server_connection, tls);
    server->worker->handshakes_under_way--;
    gather_facts(server);
    counters_note_handshake(SSL_version(tls->ssl), server->facts.resumed, server->outcome);
    resumption_keep_session(server);

    server->has_policy = server->site->policy != NULL;
    if (server->has_policy)
        server->policy_met = server->site->policy->identity;
    server->sites = NULL;
    server->site = NULL;
}

static void on_refused(tls_connection *tls, int openssl_reason) {
    CONTAINER_OF(tls, server_connection, tls)->refusal = openssl_reason;
    if (openssl_reason != SSL_R_HTTP_REQUEST)
        return;
    buffer_free(&tls->sock->out);
    buffer_append(&tls->sock->out, SPAN("HTTP/1.0 400 Bad Request\r\n"
                                        "Content-Type: text/plain\r\n\r\n"
                                        "This port speaks TLS. Use https:// in the address.\n"));
}

void server_connection_release(tls_connection *tls) {
    server_connection *server = CONTAINER_OF(tls, server_connection, tls);
    if (!tls->is_established)
        server->worker->handshakes_under_way--;
    if (tls->saw_bytes && !tls->is_established)
        counters_note_failure(server->is_rate_limited ? COUNTERS_RATE_LIMITED : server->refusal);
    dcache_cancel(&server->wait);
    free((void *)server->facts.server_name.data);
    free((void *)server->facts.client_certificate.data);
    free((void *)server->facts.client_subject);
    free(server->session);
    free(server);
}

void server_connection_begin(server_connection *server, tls_worker *worker, const tls_sites *sites,
                             const address *listener) {
    SSL_set_accept_state(server->tls.ssl);
    worker->handshakes_under_way++;
    server->worker = worker;
    server->sites = sites;
    server->listener = listener;
    server->revocations_seen = tls_worker_revocation_count(worker);
}

tls_connection *tls_connection_accept(tls_worker *worker, const tls_sites *sites,
                                      const address *listener, buffered_socket *sock) {
    static const connection_role role = {server_connection_established, on_refused,
                                         server_connection_release};
    server_connection *server = NEW(server_connection);
    connection_init(&server->tls, &role, tls_sites_context(sites), sock);
    server_connection_begin(server, worker, sites, listener);
    return &server->tls;
}

void tls_connection_limit_full_handshake(tls_connection *tls, bool (*admits)(void *context),
                                         void *context) {
    server_connection *server = CONTAINER_OF(tls, server_connection, tls);
    server->admits_full_handshake = admits;
    server->admits_context = context;
}

const tls_facts *tls_connection_facts(const tls_connection *tls) {
    ASSERT(tls->is_established);
    return &CONTAINER_OF(tls, server_connection, tls)->facts;
}

bool tls_connection_may_ask(const tls_connection *tls, const tls_sites *sites, size_t site) {
    const server_connection *server = CONTAINER_OF(tls, server_connection, tls);
    const tls_site *wanted = tls_sites_get(sites, site);
    if (!tls_site_has_certificate(wanted->options))
        return false;
    /* A client certificate must not reach a site that never asked for one, since that site's origin
     * would trust it. */
    if (!server->has_policy || !wanted->policy)
        return !server->has_policy && !wanted->policy;
    return tls_digest_equal(&server->policy_met, &wanted->policy->identity) &&
           tls_connection_satisfies(tls, sites, site);
}

bool tls_connection_satisfies(const tls_connection *tls, const tls_sites *sites, size_t site) {
    const client_policy *policy = tls_sites_get(sites, site)->policy;
    session *state = CONTAINER_OF(tls, server_connection, tls)->session;
    return !policy || client_policy_confirm(policy, &state->client, time(NULL));
}

bool tls_connection_is_revoked(tls_connection *tls) {
    server_connection *server = CONTAINER_OF(tls, server_connection, tls);
    const session *state = server->session;
    uint64_t count = tls_worker_revocation_count(server->worker);
    if (count != server->revocations_seen) {
        server->revocations_seen = count;
        server->is_revoked |=
            revocation_was_ordered(server->worker->farm, state->handle, state->epoch);
    }
    return server->is_revoked ||
           (state->client.leaf.size > 0 && time(NULL) >= state->client.expires_s);
}
