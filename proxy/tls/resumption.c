/* OpenSSL 3.4 deprecates SSL_SESSION_set_time, and 3.0 lacks its successor. */
#define OPENSSL_API_COMPAT 30000

#include "proxy/tls/resumption.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/core/random.h"
#include "proxy/tls/counters.h"
#include "proxy/tls/record_key.h"
#include "proxy/tls/service_private.h"

#include <openssl/core_names.h>

static const event_loop *loop_of(const server_connection *server) {
    return server->tls.owner->loop;
}

static session_terms terms_of(const server_connection *server) {
    return (session_terms){server->binding, server->site->policy,
                           tls_sites_lifetime_ms(server->sites), clock_wall_ms()};
}

/* Makes a copy of `state`, with its verified chain, the connection's session. */
static void adopt(server_connection *server, const session *state) {
    span leaf = state->client.leaf, issuers = state->client.issuers;
    session *copy = memory_alloc(sizeof *copy + leaf.size + issuers.size);
    *copy = *state;
    if (leaf.size > 0) {
        char *behind = (char *)(copy + 1);
        copy->client.leaf.data = memcpy(behind, leaf.data, leaf.size);
        copy->client.issuers.data = memcpy(behind + leaf.size, issuers.data, issuers.size);
    }
    free(server->session);
    server->session = copy;
}

void resumption_begin_session(server_connection *server, const verified_chain *client) {
    session_terms terms = terms_of(server);
    session state = {.binding = terms.binding,
                     .epoch = revocation_epoch(server->worker->farm),
                     .born_ms = terms.now_ms,
                     .ends_ms = terms.now_ms + terms.lifetime_ms};
    random_from_kernel(state.handle, sizeof state.handle);
    if (client) {
        state.client = *client;
        state.ends_ms = MIN(state.ends_ms, (uint64_t)client->expires_s * 1000);
    }
    adopt(server, &state);
}

static bool may_seal(const server_connection *server) {
    return loop_now_ms(loop_of(server)) < server->worker->sealing_key.seals_until_ms;
}

static void use_tickets(server_connection *server, bool uses_tickets) {
    server->uses_tickets = uses_tickets;
    if (uses_tickets)
        SSL_clear_options(server->tls.ssl, SSL_OP_NO_TICKET);
    else
        SSL_set_options(server->tls.ssl, SSL_OP_NO_TICKET);
}

/* ---- Before OpenSSL reads the hello ---- */

static void on_looked_up(dcache_wait *wait, dcache_result result) {
    server_connection *server = CONTAINER_OF(wait, server_connection, wait);
    server->lookup = result;
    counters_note_lookup(loop_now_us(loop_of(server)) - server->wait_began_us);
    connection_wake(&server->tls);
}

/* Whether the farm may have issued this ID or key name. A tag that does not match is not always
 * proof that it did not: it may have been made under a farm key that has since been dropped. */
static bool may_be_ours(server_connection *server, const hello_offer *offer, span name) {
    return session_id_is_ours(&server->worker->ids, name) ||
           (!offer->may_be_noise &&
            dcache_key_changed_within(server->worker->farm, tls_sites_lifetime_ms(server->sites)));
}

/* RESUMPTION_ACCEPTED here means only that this node holds the record. */
static resumption find_record(server_connection *server, const hello_offer *offer) {
    tls_worker *worker = server->worker;
    span name =
        span_first(offer->identity, offer->is_ticket ? TICKET_KEY_NAME_SIZE : RECORD_NAME_MAX);
    record_key key = record_key_make(offer->is_ticket ? TABLE_TICKET_KEYS : TABLE_SESSIONS, name);
    if (dcache_get(worker->farm, record_key_span(&key), NULL))
        return RESUMPTION_ACCEPTED;
    if (!may_be_ours(server, offer, name))
        return offer->may_be_noise ? RESUMPTION_NOT_OFFERED : RESUMPTION_FOREIGN;

    if (!server->has_looked_up) { /* once, though a HelloRetryRequest brings a second hello */
        server->has_looked_up = true;
        server->wait.done = on_looked_up;
        server->wait_began_us = loop_now_us(loop_of(server));
        server->lookup = dcache_look_up(worker->records, record_key_span(&key), &server->wait);
        if (server->lookup == DCACHE_DONE && dcache_get(worker->farm, record_key_span(&key), NULL))
            return RESUMPTION_ACCEPTED;
    }
    if (server->lookup == DCACHE_UNCONFIRMED)
        return RESUMPTION_LOOKUP_UNANSWERED;
    return offer->is_ticket ? RESUMPTION_UNKNOWN_TICKET_KEY : RESUMPTION_NOT_FOUND;
}

bool resumption_prepare(server_connection *server, const hello_offer *offer) {
    tls_worker_refresh(server->worker);
    server->outcome = offer->identity.size ? find_record(server, offer) : RESUMPTION_NOT_OFFERED;
    if (server->lookup == DCACHE_WAITING)
        return false;

    bool is_found = server->outcome == RESUMPTION_ACCEPTED;
    if (is_found) /* unless OpenSSL goes on to ask for it */
        server->outcome = RESUMPTION_PARAMETERS;
    /* A session that was found resumes as it was issued, by ticket or from the cache, so changing
     * `sessions.mode` loses none. */
    use_tickets(server, is_found ? offer->is_ticket : may_seal(server));
    return true;
}

/* ---- Judging ---- */

static bool is_cipher_enabled(const SSL *connection, const SSL_CIPHER *cipher) {
    STACK_OF(SSL_CIPHER) *enabled = SSL_get_ciphers(connection);
    for (int i = 0; i < sk_SSL_CIPHER_num(enabled); i++)
        if (SSL_CIPHER_get_id(sk_SSL_CIPHER_value(enabled, i)) == SSL_CIPHER_get_id(cipher))
            return true;
    return false;
}

/* Adopts the session if it may resume. OpenSSL can still prefer a full handshake, which then begins
 * a session of its own. */
static resumption judge(server_connection *server, session *state, SSL_SESSION *offered) {
    session_terms terms = terms_of(server);
    resumption verdict = session_judge(state, &terms);
    if (verdict != RESUMPTION_ACCEPTED)
        return verdict;
    if (!dcache_is_current_since(server->worker->farm, state->born_ms))
        return RESUMPTION_NOT_READY;
    if (revocation_applies(server->worker->farm, state->handle, state->epoch))
        return RESUMPTION_REVOKED;
    if (SSL_SESSION_get_protocol_version(offered) != SSL_version(server->tls.ssl) ||
        !is_cipher_enabled(server->tls.ssl, SSL_SESSION_get0_cipher(offered)))
        return RESUMPTION_PARAMETERS;

    /* OpenSSL counts in whole seconds from the last ticket; the chain's own end has been checked.
     */
    SSL_SESSION_set_time(offered, (long)(terms.now_ms / 1000));
    SSL_SESSION_set_timeout(offered, (long)(terms.lifetime_ms / 1000) + 1);
    adopt(server, state);
    return RESUMPTION_ACCEPTED;
}

static SSL_SESSION *restore(server_connection *server, span id, span value) {
    session state;
    session_keys keys;
    SSL_SESSION *restored =
        session_decode(value, &state, &keys)
            ? session_keys_restore(&keys, server->tls.ssl, &server->worker->templates)
            : NULL;
    server->outcome = restored ? judge(server, &state, restored) : RESUMPTION_DAMAGED;
    if (server->outcome != RESUMPTION_ACCEPTED) {
        SSL_SESSION_free(restored);
        return NULL;
    }
    SSL_SESSION_set1_id(restored, (const uint8_t *)id.data, (unsigned)id.size);
    SSL_SESSION_set1_id_context(restored, state.binding.bytes, TLS_DIGEST_SIZE);
    return restored;
}

static SSL_SESSION *on_session_wanted(SSL *connection, const uint8_t *id, int size, int *copy) {
    server_connection *server = server_connection_of(connection);
    *copy = 0;
    span name = span_make(id, (size_t)size);
    record_key key = record_key_make(TABLE_SESSIONS, name);
    buffer value = {0};
    bool is_held = dcache_get(server->worker->farm, record_key_span(&key), &value);
    SSL_SESSION *restored = is_held ? restore(server, name, buffer_span(&value)) : NULL;
    buffer_free_secret(&value);
    return restored;
}

static resumption judge_ticket(server_connection *server, SSL_SESSION *opened) {
    void *bytes;
    size_t size;
    session state;
    SSL_SESSION_get0_ticket_appdata(opened, &bytes, &size);
    if (!session_decode(span_make(bytes, size), &state, NULL))
        return RESUMPTION_DAMAGED;
    buffer leaf = {0};
    if (SSL_SESSION_get0_peer(opened))
        tls_append_der(&leaf, SSL_SESSION_get0_peer(opened));
    state.client.leaf = buffer_span(&leaf);
    resumption verdict = judge(server, &state, opened);
    buffer_free(&leaf);
    return verdict;
}

static SSL_TICKET_RETURN on_ticket_opened(SSL *connection, SSL_SESSION *opened, const uint8_t *name,
                                          size_t name_size, SSL_TICKET_STATUS status,
                                          void *unused) {
    (void)name, (void)name_size, (void)unused;
    server_connection *server = server_connection_of(connection);
    if (status != SSL_TICKET_SUCCESS && status != SSL_TICKET_SUCCESS_RENEW) {
        if (status == SSL_TICKET_NO_DECRYPT && server->outcome == RESUMPTION_PARAMETERS)
            server->outcome = RESUMPTION_DAMAGED; /* its key is known */
        return SSL_TICKET_RETURN_IGNORE_RENEW;
    }
    server->outcome = judge_ticket(server, opened);
    if (server->outcome != RESUMPTION_ACCEPTED)
        return SSL_TICKET_RETURN_IGNORE_RENEW;
    /* A TLS 1.3 client uses a ticket once (RFC 8446 §C.4). */
    return SSL_version(connection) == TLS1_3_VERSION ? SSL_TICKET_RETURN_USE_RENEW
                                                     : SSL_TICKET_RETURN_USE;
}

/* ---- Issuing ---- */

static int on_id_wanted(SSL *connection, uint8_t *id, unsigned *size) {
    server_connection *server = server_connection_of(connection);
    session_id_generate(&server->worker->ids, id, *size);
    server->has_new_id = true;
    return 1;
}

/* Runs before each ticket is written, be it a sealed one or TLS 1.3's name for a record. */
static int on_ticket_issued(SSL *connection, void *unused) {
    (void)unused;
    server_connection *server = server_connection_of(connection);
    SSL_SESSION *issued = SSL_get_session(connection);
    session_terms terms = terms_of(server);
    uint64_t remaining_ms = session_remaining_ms(server->session, &terms);
    /* The session may have ended since the hello. OpenSSL fails the handshake rather than seal a
     * timeout of 0, and it is our own record of the end that counts. */
    SSL_SESSION_set_timeout(issued, (long)MAX((remaining_ms + 999) / 1000, 1));

    if (!may_seal(server) && SSL_version(connection) == TLS1_3_VERSION)
        use_tickets(server, false);
    if (!server->uses_tickets)
        return 1;
    buffer encoded = {0};
    session_encode(server->session, NULL, &encoded);
    span bytes = buffer_span(&encoded);
    int done = SSL_SESSION_set1_ticket_appdata(issued, bytes.data, bytes.size);
    buffer_free(&encoded);
    return done;
}

/* RFC 5077 §4's construction, which OpenSSL carries out. 0 declines: no ticket, or no resumption.
 */
static int on_ticket_key_wanted(SSL *connection, uint8_t *name, uint8_t *iv, EVP_CIPHER_CTX *cipher,
                                EVP_MAC_CTX *mac, int is_sealing) {
    server_connection *server = server_connection_of(connection);
    tls_worker *worker = server->worker;
    ticket_key key = worker->sealing_key;
    bool has_key;
    if (is_sealing) {
        has_key = may_seal(server);
        memcpy(name, key.name, sizeof key.name);
        random_from_kernel(iv, (size_t)EVP_CIPHER_get_iv_length(worker->ticket_cipher));
    } else {
        memcpy(key.name, name, sizeof key.name);
        has_key = ticket_key_fetch(&key, worker->farm);
    }
    OSSL_PARAM digest[] = {OSSL_PARAM_utf8_string(OSSL_MAC_PARAM_DIGEST, "SHA256", 6),
                           OSSL_PARAM_END};
    bool done =
        has_key && EVP_MAC_init(mac, key.mac_secret, sizeof key.mac_secret, digest) &&
        EVP_CipherInit_ex2(cipher, worker->ticket_cipher, key.cipher_secret, iv, is_sealing, NULL);
    explicit_bzero(&key, sizeof key);
    return done;
}

static void on_acknowledged(dcache_wait *wait, dcache_result result) {
    server_connection *server = CONTAINER_OF(wait, server_connection, wait);
    counters_note_ack_wait(loop_now_us(loop_of(server)) - server->wait_began_us);
    counters_note_stored(result);
    server->tls.is_held = false;
    connection_wake(&server->tls);
}

/* The Finished or ticket that makes the session usable is still in the connection's queue. */
void resumption_keep_session(server_connection *server) {
    SSL *connection = server->tls.ssl;
    bool is_sealed = server->uses_tickets && SSL_version(connection) == TLS1_3_VERSION;
    session_terms terms = terms_of(server);
    uint64_t remaining_ms = session_remaining_ms(server->session, &terms);
    unsigned id_size;
    const uint8_t *id = SSL_SESSION_get_id(SSL_get_session(connection), &id_size);
    if (!server->has_new_id || id_size == 0 || is_sealed || remaining_ms == 0)
        return;

    uint8_t secret[EVP_MAX_MD_SIZE];
    session_keys keys = session_keys_take(connection, secret);
    buffer value = {0};
    session_encode(server->session, &keys, &value);
    record_key key = record_key_make(TABLE_SESSIONS, span_make(id, id_size));
    server->wait.done = on_acknowledged;
    server->wait.expects_more = server->worker->handshakes_under_way > 0;
    server->wait_began_us = loop_now_us(loop_of(server));
    dcache_result result = dcache_add(server->worker->records, record_key_span(&key),
                                      buffer_span(&value), remaining_ms, &server->wait);
    explicit_bzero(secret, sizeof secret);
    buffer_free_secret(&value);
    server->tls.is_held = result == DCACHE_WAITING;
    if (!server->tls.is_held)
        counters_note_stored(result);
}

/* There is no callback for removal on purpose: OpenSSL would call it for an ordinary close. */
void resumption_set_callbacks(SSL_CTX *context) {
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_SERVER | SSL_SESS_CACHE_NO_INTERNAL |
                                                SSL_SESS_CACHE_NO_AUTO_CLEAR);
    SSL_CTX_set_num_tickets(context, 1);
    SSL_CTX_set_max_early_data(context, 0);
    SSL_CTX_set_generate_session_id(context, on_id_wanted);
    SSL_CTX_sess_set_get_cb(context, on_session_wanted);
    SSL_CTX_set_session_ticket_cb(context, on_ticket_issued, on_ticket_opened, NULL);
    SSL_CTX_set_tlsext_ticket_key_evp_cb(context, on_ticket_key_wanted);
}
