/* Takes on a client's connection, and moves it from stage to stage: the PROXY header, the TLS
 * handshake, the protocol that was chosen, and closing. */
#pragma once

#include "proxy/server/client.h"

/* Takes over `fd`. `listener` is of the server's current settings. */
void client_accept(server_context *server, const listener_options *listener, int fd,
                   const address *peer);
