/* A connection's last stage: sends what is queued, and ends it as its `ending` says. */
#pragma once

#include "proxy/server/client.h"

/* Either of its functions may free the client. */
extern const client_protocol closing_protocol;

/* Once the protocol before it has been released. */
void closing_begin(client_connection *conn);
