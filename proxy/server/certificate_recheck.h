/* After a reload or a renewal, checks the client certificates behind the requests in progress
 * against the new CAs and CRLs, and resets the connections that fail. A tunnel or an event stream
 * may last for days, and must not outlast its certificate's revocation. A check is slow, so they
 * are done a few at a time. Belongs to one worker. */
#pragma once

#include "proxy/server/client.h"

typedef struct certificate_recheck {
    list passed, waiting; /* entries */
    loop_task settings_changed;
    loop_timer next_batch;
} certificate_recheck;

typedef struct recheck_entry {
    list link;
    client_connection *conn;
    const request *req;
} recheck_entry;

/* Registers it with `server`, which wakes it whenever the settings change. */
void recheck_start(certificate_recheck *self, server_context *server);
void recheck_stop(certificate_recheck *self);

/* For a request whose site has been chosen, until `entry` is removed from its list. */
void recheck_add(recheck_entry *entry, client_connection *conn, const request *req);
