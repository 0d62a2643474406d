#include "base/tls/client.h"

#include "base/core/memory.h"
#include "base/net/address.h"
#include "base/system/file.h"
#include "base/tls/connection_private.h"
#include "base/tls/credential.h"
#include "base/tls/library.h"

#include <openssl/x509v3.h>
#include <pthread.h>

/* One for each server that has been dialled. */
typedef struct server_session {
    hash_entry entry;
    SSL_SESSION *latest;
    char name[]; /* the port, a space and the host */
} server_session;

struct tls_client {
    atomic_size_t holders;
    bundle known; /* from `known_cert` */
    SSL_CTX *context;
    pthread_mutex_t lock; /* over `sessions` and each one's `latest` */
    hash_map sessions;
};

typedef struct client_connection {
    tls_connection tls;
    tls_client *client;
    server_session *server;
} client_connection;

/* Connections get and give copies: OpenSSL marks and changes the session that it is using. */
static int on_new_session(SSL *connection, SSL_SESSION *issued) {
    client_connection *self = CONTAINER_OF(SSL_get_app_data(connection), client_connection, tls);
    SSL_SESSION *copy = SSL_SESSION_dup(issued);
    pthread_mutex_lock(&self->client->lock);
    SSL_SESSION *replaced = self->server->latest;
    self->server->latest = copy;
    pthread_mutex_unlock(&self->client->lock);
    SSL_SESSION_free(replaced);
    return 0;
}

static void offer_session(client_connection *self, const char *host, uint16_t port) {
    tls_client *client = self->client;
    buffer text = {0};
    buffer_printf(&text, "%u %s", port, host);
    span name = buffer_span(&text);

    pthread_mutex_lock(&client->lock);
    hash_entry *known = hash_map_find(&client->sessions, name);
    server_session *server = known ? CONTAINER_OF(known, server_session, entry)
                                   : memory_zeroed(1, sizeof *server + name.size);
    if (!known) {
        memcpy(server->name, name.data, name.size);
        hash_map_insert(&client->sessions, &server->entry, span_make(server->name, name.size));
    }
    SSL_SESSION *copy = server->latest ? SSL_SESSION_dup(server->latest) : NULL;
    pthread_mutex_unlock(&client->lock);

    self->server = server;
    if (copy)
        SSL_set_session(self->tls.ssl, copy);
    SSL_SESSION_free(copy);
    buffer_free(&text);
}

const char *tls_client_ca_path(const tls_client_options *options) {
    if (options->skip_verify)
        return NULL;
    const char *path =
        options->ca_file ? options->ca_file : getenv(X509_get_default_cert_file_env());
    return path ? path : X509_get_default_cert_file();
}

uint64_t tls_client_stamp(const tls_client_options *options) {
    const char *paths[] = {tls_client_ca_path(options), options->cert, options->key};
    uint64_t stamp = 0;
    for (size_t i = 0; i < COUNT_OF(paths); i++)
        stamp += paths[i] ? file_stamp(paths[i]) : 0;
    return stamp;
}

static int verify_unless_known(X509_STORE_CTX *check, void *context) {
    STACK_OF(X509) *known = ((const tls_client *)context)->known.certificates;
    X509 *shown = X509_STORE_CTX_get0_cert(check);
    for (int i = 0; i < sk_X509_num(known); i++)
        if (X509_cmp(sk_X509_value(known, i), shown) == 0)
            return 1;
    return X509_verify_cert(check) == 1;
}

static bool trust(SSL_CTX *context, const char *ca_file, fault *why) {
    if (!ca_file)
        return SSL_CTX_set_default_verify_paths(context) ||
               fault_set(why, "cannot read the system's CAs: %s", tls_library_reason());
    X509_STORE *store = SSL_CTX_get_cert_store(context);
    X509_STORE_set_flags(store, X509_V_FLAG_PARTIAL_CHAIN);
    bundle found;
    bool done =
        bundle_read(&found, ca_file, &(bundle_request){0}, why) &&
        (sk_X509_num(found.certificates) > 0 || fault_set(why, "%s holds no certificate", ca_file));
    for (int i = 0; done && i < sk_X509_num(found.certificates); i++)
        ASSERT(X509_STORE_add_cert(store, sk_X509_value(found.certificates, i)));
    bundle_free(&found);
    return done;
}

static bool identify(SSL_CTX *context, const tls_client_options *options, fault *why) {
    credential own;
    credential_files files = {.cert = options->cert, .key = options->key};
    bool done = credential_load(&own, &files, NULL, why) == CREDENTIAL_LOADED &&
                (SSL_CTX_use_cert_and_key(context, own.leaf, own.key, own.chain, 1) == 1 ||
                 fault_set(why, "OpenSSL will not use %s: %s", files.cert, tls_library_reason()));
    credential_free(&own);
    return done;
}

tls_client *tls_client_create(const tls_client_options *options, fault *why) {
    tls_client *client = NEW(tls_client);
    client->holders = 1;
    pthread_mutex_init(&client->lock, NULL);
    SSL_CTX *context = client->context = tls_context_create(TLS_client_method());
    SSL_CTX_set_verify(context, options->skip_verify ? SSL_VERIFY_NONE : SSL_VERIFY_PEER, NULL);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_CLIENT | SSL_SESS_CACHE_NO_INTERNAL);
    if (!options->skip_resumption)
        SSL_CTX_sess_set_new_cb(context, on_new_session);
    if (options->known_cert &&
        bundle_read(&client->known, options->known_cert, &(bundle_request){0}, &(fault){0}))
        SSL_CTX_set_cert_verify_callback(context, verify_unless_known, client);
    if ((options->skip_verify || trust(context, options->ca_file, why)) &&
        (!options->cert || identify(context, options, why)))
        return client;
    tls_client_free(client);
    return NULL;
}

tls_client *tls_client_hold(tls_client *client) {
    client->holders++;
    return client;
}

void tls_client_free(tls_client *client) {
    if (!client || --client->holders > 0)
        return;
    bundle_free(&client->known);
    HASH_MAP_EACH (entry, &client->sessions) {
        server_session *server = CONTAINER_OF(entry, server_session, entry);
        SSL_SESSION_free(server->latest);
        free(server);
    }
    hash_map_free(&client->sessions);
    pthread_mutex_destroy(&client->lock);
    SSL_CTX_free(client->context);
    free(client);
}

static bool expect_host(SSL *connection, const char *host) {
    address numeric;
    if (address_from_host(&numeric, span_of(host), 0)) /* never sent as a name: RFC 6066 §3 */
        return X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(connection), host);
    SSL_set_hostflags(connection, X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS);
    /* A final dot is for the resolver: neither a certificate nor a hello has one. */
    span given = span_of(host);
    given.size -= span_ends_with(given, SPAN("."));
    if (given.size == 0 || given.size > TLSEXT_MAXLEN_host_name)
        return false;
    char name[TLSEXT_MAXLEN_host_name + 1] = {0};
    memcpy(name, given.data, given.size);
    return SSL_set1_host(connection, name) && SSL_set_tlsext_host_name(connection, name);
}

static void release(tls_connection *tls) {
    free(CONTAINER_OF(tls, client_connection, tls));
}

tls_connection *tls_connection_connect(tls_client *client, buffered_socket *sock, const char *host,
                                       uint16_t port) {
    static const connection_role role = {.release = release};
    client_connection *self = NEW(client_connection);
    self->client = client;
    connection_init(&self->tls, &role, client->context, sock);
    SSL_set_connect_state(self->tls.ssl);
    if (!expect_host(self->tls.ssl, host))
        connection_fail(&self->tls, "the server has no name to check its certificate against");
    else if (SSL_CTX_sess_get_new_cb(client->context))
        offer_session(self, host, port);
    return &self->tls;
}

void tls_connection_offer_http2(tls_connection *tls) {
    static const uint8_t offer[] = {2, 'h', '2'};
    if (SSL_set_alpn_protos(tls->ssl, offer, sizeof offer) != 0)
        memory_fail();
}
