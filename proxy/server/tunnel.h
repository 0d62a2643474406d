/* Passes bytes both ways between a client and an origin, unread. Either side may end first. */
#pragma once

#include "proxy/server/exchange.h"

/* For a connection to a tcp:// site. */
void tunnel_open(client_connection *conn);

/* Takes over an exchange whose 101 has been queued. */
void tunnel_adopt(client_exchange *upgraded);
