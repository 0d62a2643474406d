/* Takes peers' connections, and deals them out to the workers in turn. They come to the port of
 * `farm.listen`. A proxy that knows only Redis opens a free port instead, on the address from which
 * it reaches Redis. The main thread owns it. */
#pragma once

#include "proxy/peers/directory.h"

typedef struct peer_listener peer_listener;

/* Tells `directory` the address. Open it before dcache_start. Close it once its inboxes are
 * removed, and before `farm`. */
peer_listener *peer_listener_open(event_loop *loop, dcache *farm, const farm_options *options,
                                  peer_directory *directory);
void peer_listener_close(peer_listener *listener);

/* Where one worker receives connections. It lies inside its owner, who sets `arrived`. */
typedef struct peer_inbox {
    loop_task *arrived; /* posted for each connection */
    list link;
    buffer waiting;
} peer_inbox;

/* These three are for the inbox's worker. */
void peer_listener_add_inbox(peer_listener *listener, peer_inbox *inbox);
void peer_listener_remove_inbox(peer_listener *listener, peer_inbox *inbox);

/* The descriptor of the next connection, or -1. */
int peer_listener_take(peer_listener *listener, peer_inbox *inbox, address *from);
