/* Who this node is to Redis, or to the Sentinels, and whom it trusts there. */
#pragma once

#include "base/tls/client.h"
#include "dcache/tier/redis_options.h"

typedef struct redis_account {
    char *user, *password, *password_file; /* each may be NULL */
    unsigned database;

    tls_client *tls;                     /* NULL without TLS */
    char *ca, *cert, *key, *server_name; /* each may be NULL */
    uint64_t tls_files_stamp;
} redis_account;

/* `first` is the first URL of a list. `user` and `password_file` may be NULL. Close the account
 * even if this fails. */
MUST_USE bool redis_account_open(redis_account *account, const redis_server *first,
                                 const char *user, const char *password_file,
                                 const redis_tls_options *tls, fault *why);
void redis_account_close(redis_account *account);

/* Begins TLS with the server that is known as `host`, or gives NULL if the account uses none. It
 * reads the TLS files again if they have changed, and keeps to the last ones if it cannot. */
tls_connection *redis_account_connect(redis_account *account, buffered_socket *sock,
                                      const char *host);

/* Appends the commands that log in and pick the database, and returns how many those are. It reads
 * the password file again, and keeps to the last password if it cannot. */
size_t redis_account_greet(redis_account *account, buffer *out);
