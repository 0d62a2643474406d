/* The config keys that concern TLS: `proxy.tls`, `proxy.sessions`, and a site's share. */
#pragma once

#include "base/config/option.h"

typedef enum tls_version { TLS_VERSION_1_2, TLS_VERSION_1_3 } tls_version;

typedef enum unknown_host { UNKNOWN_HOST_FIRST, UNKNOWN_HOST_REJECT } unknown_host;

typedef struct tls_options {
    unknown_host unknown_host; /* its key is `proxy.unknown_host` */
    tls_version min_version, max_version;
    option_texts ciphers; /* of both versions */
    option_texts groups;  /* none leaves the choice to the system's policy */
} tls_options;

typedef enum tls_session_mode { TLS_SESSIONS_CACHE, TLS_SESSIONS_TICKETS } tls_session_mode;

typedef struct tls_session_options {
    tls_session_mode mode;
    uint64_t lifetime_ms;
    uint64_t ticket_rotation_ms; /* 0 to follow the lifetime */
} tls_session_options;

/* An item of a site's `listen`. */
typedef struct site_listener {
    const char *text;
    address at;
    bool is_port_only;
} site_listener;

/* For OPTION_INLINE in a site. */
typedef struct tls_site_options {
    option_texts hosts;                /* in lower case, with no final dot */
    ARRAY_OF(site_listener) listeners; /* none: all of them */
    option_texts certs, keys, ocsp_responses;
    bool uses_acme, fetches_ocsp;
    const char *passphrase_file;
    const char *client_ca;
    option_texts client_crls;
    bool client_cert_optional;
    option_texts alpn;
} tls_site_options;

/* A site that has none serves only plain listeners. One that is still on order counts. */
static inline bool tls_site_has_certificate(const tls_site_options *site) {
    return site->certs.count > 0 || site->uses_acme;
}

extern const option_table tls_option_table, tls_session_option_table, tls_site_option_table;

/* `listener` is a listener's address as the config has it. */
bool site_listener_covers(const site_listener *named, const address *listener);

/* True for a NULL `listener` too. */
bool tls_site_listens_at(const tls_site_options *site, const address *listener);
bool tls_sites_share_listener(const tls_site_options *a, const tls_site_options *b);
