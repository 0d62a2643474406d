#include "admin/options.h"

#include "base/core/memory.h"
#include "base/http/http_message.h"
#include "base/system/file.h"

#include <openssl/crypto.h>
#include <openssl/sha.h>

_Static_assert(ADMIN_TOKEN_DIGEST_SIZE == SHA256_DIGEST_LENGTH, "the token's digest is SHA-256");

static const option agent_check_rows[] = {
    {"listen", OPTION_ADDRESS, offsetof(agent_check_options, listen), .required = true,
     .help = "The address that HAProxy's `agent-port` points at."},
    {"interval", OPTION_DURATION, offsetof(agent_check_options, interval_ms), .fallback = "5s",
     .least = 10, .help = "The time between two steps of the weight."},
};

static const option_table agent_check_table = {OPTION_ROWS(agent_check_options, agent_check_rows),
                                               .shorthand = "listen"};

static const option caller_rows[] = {
    {"ca", OPTION_PATH, offsetof(admin_caller_options, files.ca_file),
     .help = "The CAs trusted for the admin listener's certificate. Default: the system's."},
    {"server_name", OPTION_TEXT, offsetof(admin_caller_options, server_name),
     .help = "The name that this certificate must have. Default: the host that is called."},
    {"cert", OPTION_PATH, offsetof(admin_caller_options, files.cert),
     .help = "A client certificate to present."},
    {"key", OPTION_PATH, offsetof(admin_caller_options, files.key),
     .help = "Its key, unless `cert` holds it."},
};

static void caller_options_finish(config *file, void *loaded) {
    const tls_client_options *files = &((const admin_caller_options *)loaded)->files;
    if (files->key && !files->cert)
        config_fault(file, &files->key, "`key` needs `cert`; add it");
}

const option_table admin_caller_option_table = {OPTION_ROWS(admin_caller_options, caller_rows),
                                                .finish = caller_options_finish};

static const option rows[] = {
    {"listen", OPTION_ENDPOINT, offsetof(admin_options, listen),
     .help = "Where to serve `/ready`, `/metrics`, the status page and the API: `HOST:PORT`, or "
             "`unix:PATH`, which needs no token."},
    {"token_file", OPTION_PATH, offsetof(admin_options, token_file),
     .help = "A file with the bearer token that `/v1/` calls must carry. Without a token, the only "
             "such call that a TCP listener serves is `GET /v1/status`. A reload reads it again."},
    {NULL, OPTION_INLINE, offsetof(admin_options, tls), .table = &admin_tls_option_table},
    {"commands", OPTION_SECTION, offsetof(admin_options, commands),
     .table = &admin_caller_option_table,
     .help = "How commands such as `tlsfarm status -c FILE` connect when `listen` uses TLS. They "
             "trust the certificate in `admin.cert` even without `ca` or `server_name`."},
    {"agent_check", OPTION_SECTION, offsetof(admin_options, agent_check),
     .table = &agent_check_table,
     .help = "Answers HAProxy's `agent-check` with this node's ramping weight and drain state."},
};

/* Comparing digests hides the token's length as well as its bytes. */
static void token_digest(span token, uint8_t digest[ADMIN_TOKEN_DIGEST_SIZE]) {
    memory_checked(SHA256((const unsigned char *)token.data, token.size, digest));
}

static void token_load(config *file, admin_options *options) {
    fault why;
    char *token = file_read_secret(options->token_file, &why);
    if (!token) {
        config_fault(file, &options->token_file, "%s", why.text);
        return;
    }
    if (!http_is_field_value(span_of(token)))
        config_fault(file, &options->token_file,
                     "%s holds control characters, which no client can send; write the token as "
                     "text, as `openssl rand -hex 32` does",
                     options->token_file);
    options->has_token = true;
    token_digest(span_of(token), options->token_digest);
    memory_free_secret_text(token);
}

static void options_finish(config *file, void *loaded) {
    admin_options *options = loaded;
    bool has_agent_check = address_port(&options->agent_check.listen) != 0;
    if (!options->listen.host[0] && (options->token_file || options->tls.cert || !has_agent_check))
        config_fault(file, options, "`admin` needs `listen`, such as 127.0.0.1:9400");
    if (options->token_file)
        token_load(file, options);
    if (options->tls.cert && options->listen.is_unix)
        config_fault(file, &options->tls.cert,
                     "a unix socket takes no TLS; remove `cert`, or listen on HOST:PORT");
    else
        options->loaded_tls = admin_tls_load(file, &options->tls);
}

const option_table admin_option_table = {OPTION_ROWS(admin_options, rows), .shorthand = "listen",
                                         .finish = options_finish};

void admin_options_load(config *file, admin_options *options) {
    config_load(file, "admin", &admin_option_table, options);
}

void admin_options_load_for_caller(config *file, admin_options *options) {
    static const option_table table = {OPTION_ROWS(admin_options, rows), .shorthand = "listen"};
    config_load(file, "admin", &table, options);
}

bool admin_options_accept_token(const admin_options *options, span offered) {
    uint8_t digest[ADMIN_TOKEN_DIGEST_SIZE];
    token_digest(offered, digest);
    return options->has_token && CRYPTO_memcmp(digest, options->token_digest, sizeof digest) == 0;
}

bool admin_options_accept_next_token(const admin_options *options, span offered) {
    char *token = file_read_secret(options->token_file, &(fault){0});
    if (!token)
        return false;
    admin_options next = {.has_token = true};
    token_digest(span_of(token), next.token_digest);
    memory_free_secret_text(token);
    return admin_options_accept_token(&next, offered);
}
