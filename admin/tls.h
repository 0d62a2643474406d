/* TLS on the admin listener: its certificate, the client certificates that it accepts, and the
 * renewal of both. Sessions never resume, so every connection meets the present CAs and CRLs. */
#pragma once

#include "base/config/config.h"
#include "base/tls/connection.h"

/* Keys of the `admin` section. With no `cert`, the listener speaks plain HTTP. */
typedef struct admin_tls_options {
    const char *cert, *key, *passphrase_file, *client_ca, *client_crl;
    bool client_cert_optional;
} admin_tls_options;

extern const option_table admin_tls_option_table;

/* One reading of the files. Any thread may make it; after that it belongs to the main loop. */
typedef struct admin_tls admin_tls;

/* Blocks. NULL with no `cert`, or after a fault. The config owns the result. */
admin_tls *admin_tls_load(config *file, const admin_tls_options *options);

/* For an owner that outlives the config. Both accept NULL. */
admin_tls *admin_tls_hold(admin_tls *loaded);
void admin_tls_release(admin_tls *loaded);

/* Looks at the files, which blocks. If they have changed and are sound, replaces `*held` and
 * returns true. Files that are refused are logged, and the old ones stay in use. */
bool admin_tls_renew(admin_tls **held, uint64_t now_ms);

typedef struct admin_tls_facts {
    const char *path;
    int64_t starts_s, expires_s;
    const char *renewal_refusal; /* NULL unless the files on disk were refused */
} admin_tls_facts;

admin_tls_facts admin_tls_describe(const admin_tls *loaded);

/* The server's side of a new connection. It does not need `loaded` afterwards. */
tls_connection *admin_tls_accept(const admin_tls *loaded, buffered_socket *sock);

/* After the handshake: whether the client showed a certificate, which `client_ca` then accepted. */
bool admin_tls_has_client_certificate(const tls_connection *tls);
