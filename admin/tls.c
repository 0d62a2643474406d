#include "admin/tls.h"

#include "base/core/memory.h"
#include "base/system/file.h"
#include "base/telemetry/log.h"
#include "base/tls/client_policy.h"
#include "base/tls/connection_private.h"
#include "base/tls/credential.h"

/* Files that were refused are tried again unchanged, since the cause may have lain elsewhere. */
enum { RENEWAL_RETRY_MS = 60000 };

#define AT(field) offsetof(admin_tls_options, field)
static const option rows[] = {
    {"cert", OPTION_PATH, AT(cert),
     .help = "A certificate and its chain, as PEM, DER or PKCS#12. With it, `listen` speaks only "
             "HTTPS. Renewed files need no reload."},
    {"key", OPTION_PATH, AT(key), .help = "Its private key, unless `cert` holds it."},
    {"passphrase_file", OPTION_PATH, AT(passphrase_file),
     .help = "A file that holds the passphrase of an encrypted key or PKCS#12 file."},
    {"client_ca", OPTION_PATH, AT(client_ca),
     .help = "Requires a client certificate that one of the CAs in this file issued, for every "
             "path except `/ready`. With no `token_file`, that certificate opens the whole API."},
    {"client_crl", OPTION_PATH, AT(client_crl),
     .help = "Certificate revocation lists for `client_ca`."},
    {"client_cert_optional", OPTION_BOOL, AT(client_cert_optional), .fallback = "false",
     .help = "Treats a client that shows no certificate as if there were no `client_ca`."},
};

const option_table admin_tls_option_table = {OPTION_ROWS(admin_tls_options, rows)};

struct admin_tls {
    size_t holders;
    admin_tls_options options; /* its paths lie in `arena` */
    memory_arena arena;
    SSL_CTX *context;
    client_policy policy; /* all zero with no `client_ca` */
    int64_t starts_s, expires_s;

    uint64_t tried_stamp; /* of the files, when they were last read */
    uint64_t retry_at_ms; /* 0 unless they were refused then */
    fault refusal;
};

static uint64_t stamp_files(const admin_tls_options *options) {
    const char *paths[] = {options->cert, options->key, options->passphrase_file,
                           options->client_ca, options->client_crl};
    uint64_t stamp = 0;
    for (size_t i = 0; i < COUNT_OF(paths); i++)
        stamp += paths[i] ? file_stamp(paths[i]) : 0;
    return stamp;
}

/* Each of these two returns the option whose file is at fault, or NULL. */
static const char *const *read_credential(admin_tls *self, const admin_tls_options *options,
                                          fault *why) {
    const char *const *const culprits[] = {[CREDENTIAL_BAD_CERT] = &options->cert,
                                           [CREDENTIAL_BAD_KEY] = &options->key,
                                           [CREDENTIAL_BAD_PASSPHRASE] = &options->passphrase_file};
    const credential_files files = {options->cert, options->key, options->passphrase_file};
    credential own;
    credential_result result = credential_load(&own, &files, NULL, why);
    if (result == CREDENTIAL_LOADED &&
        SSL_CTX_use_cert_and_key(self->context, own.leaf, own.key, own.chain, 1) != 1) {
        fault_set(why, "OpenSSL will not use %s: %s", options->cert, tls_library_reason());
        result = CREDENTIAL_BAD_CERT;
    }
    self->starts_s = own.starts_s;
    self->expires_s = own.expires_s;
    credential_free(&own);
    return culprits[result];
}

static const char *const *read_client_policy(admin_tls *self, const admin_tls_options *options,
                                             fault *why) {
    /* Always optional in the handshake, since probes that have no certificate must reach /ready. */
    client_policy_init(&self->policy, true);
    if (!client_policy_add_cas(&self->policy, options->client_ca, why))
        return &options->client_ca;
    if (options->client_crl && !client_policy_add_crls(&self->policy, options->client_crl, why))
        return &options->client_crl;
    client_policy_seal(&self->policy);
    return NULL;
}

static admin_tls *read_files(const admin_tls_options *options, const char *const **culprit,
                             fault *why) {
    admin_tls *self = NEW(admin_tls);
    self->holders = 1;
    memory_arena *arena = &self->arena;
    self->options =
        (admin_tls_options){.cert = arena_copy_text(arena, options->cert),
                            .key = arena_copy_text(arena, options->key),
                            .passphrase_file = arena_copy_text(arena, options->passphrase_file),
                            .client_ca = arena_copy_text(arena, options->client_ca),
                            .client_crl = arena_copy_text(arena, options->client_crl)};
    self->tried_stamp = stamp_files(options);
    self->context = tls_context_create(TLS_server_method());
    SSL_CTX_set_options(self->context, SSL_OP_NO_TICKET | SSL_OP_CLEANSE_PLAINTEXT |
                                           SSL_OP_CIPHER_SERVER_PREFERENCE);
    SSL_CTX_set_session_cache_mode(self->context, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_num_tickets(self->context, 0);
    SSL_CTX_set_cipher_list(self->context, "ECDHE+AESGCM:ECDHE+CHACHA20");

    *culprit = read_credential(self, options, why);
    if (!*culprit && options->client_ca)
        *culprit = read_client_policy(self, options, why);
    if (!*culprit)
        return self;
    admin_tls_release(self);
    return NULL;
}

static void release_with_config(void *loaded) {
    admin_tls_release(loaded);
}

static bool keys_agree(config *file, const admin_tls_options *options) {
    size_t faults_before = config_fault_count(file);
    if (!options->cert && (options->key || options->passphrase_file || options->client_ca))
        config_fault(file, options->key ? &options->key : &options->client_ca,
                     "TLS on the admin listener needs `cert`; add it");
    if (!options->client_ca && (options->client_crl || options->client_cert_optional))
        config_fault(file, &options->client_crl,
                     "`client_crl` and `client_cert_optional` need `client_ca`; add it");
    return config_fault_count(file) == faults_before;
}

admin_tls *admin_tls_load(config *file, const admin_tls_options *options) {
    if (!keys_agree(file, options) || !options->cert)
        return NULL;
    const char *const *culprit;
    fault why;
    admin_tls *loaded = read_files(options, &culprit, &why);
    if (loaded)
        config_on_close(file, release_with_config, loaded);
    else
        config_fault(file, culprit, "%s", why.text);
    return loaded;
}

admin_tls *admin_tls_hold(admin_tls *loaded) {
    if (loaded)
        loaded->holders++;
    return loaded;
}

void admin_tls_release(admin_tls *loaded) {
    if (!loaded || --loaded->holders > 0)
        return;
    SSL_CTX_free(loaded->context);
    client_policy_free(&loaded->policy);
    arena_free(&loaded->arena);
    free(loaded);
}

bool admin_tls_renew(admin_tls **held, uint64_t now_ms) {
    admin_tls *old = *held;
    uint64_t stamp = stamp_files(&old->options);
    if (stamp == old->tried_stamp && (old->retry_at_ms == 0 || now_ms < old->retry_at_ms))
        return false;

    const char *const *culprit;
    admin_tls *renewed = read_files(&old->options, &culprit, &old->refusal);
    if (!renewed) {
        old->tried_stamp = stamp;
        old->retry_at_ms = now_ms + RENEWAL_RETRY_MS;
        log_error("admin: renewal refused, the old files stay in use: %s", old->refusal.text);
        return false;
    }
    log_info("admin: certificate renewal done");
    admin_tls_release(old);
    *held = renewed;
    return true;
}

admin_tls_facts admin_tls_describe(const admin_tls *loaded) {
    return (admin_tls_facts){loaded->options.cert, loaded->starts_s, loaded->expires_s,
                             loaded->retry_at_ms ? loaded->refusal.text : NULL};
}

static void free_connection(tls_connection *tls) {
    free(tls);
}

tls_connection *admin_tls_accept(const admin_tls *loaded, buffered_socket *sock) {
    static const connection_role role = {.release = free_connection};
    tls_connection *tls = NEW(tls_connection);
    connection_init(tls, &role, loaded->context, sock);
    SSL_set_accept_state(tls->ssl);
    if (loaded->options.client_ca)
        client_policy_ask(&loaded->policy, tls->ssl);
    return tls;
}

bool admin_tls_has_client_certificate(const tls_connection *tls) {
    return SSL_get0_peer_certificate(tls->ssl) && SSL_get_verify_result(tls->ssl) == X509_V_OK;
}
