/* Keeps this proxy's roster of peers: announces the proxy to the farm, hears the others, and holds
 * the keys for connections to them. The main thread owns it, and makes the calls that name no
 * other. */
#pragma once

#include "communicator/farm_key.h"
#include "dcache/dcache.h"
#include "proxy/peers/roster.h"

typedef struct peer_directory peer_directory;

/* `identity` is a text that a restart keeps, and that no other proxy has. */
peer_directory *peer_directory_create(event_loop *loop, dcache *farm, span identity);
void peer_directory_destroy(peer_directory *directory);

/* Where peers reach this proxy. For a wildcard host they take the one that the farm knows it by. */
void peer_directory_set_address(peer_directory *directory, const address *at);

/* Begins to announce this proxy, if it has not yet. Returns whether the others have had time to
 * answer. */
bool peer_directory_join(peer_directory *directory);

/* Tells the others to ask this proxy no more. */
void peer_directory_leave(peer_directory *directory);

/* After dcache_reload. */
void peer_directory_reload_keys(peer_directory *directory);

/* The rest are for any thread. */

/* Brings `copy` up to date. `*version` starts at 0. It takes no lock unless something changed. */
void peer_directory_refresh(peer_directory *directory, peer_roster *copy, uint64_t *version);

void peer_directory_set_down(peer_directory *directory, uint64_t id, bool is_down);

uint64_t peer_directory_own_id(const peer_directory *directory);

/* Wipe the copy. */
void peer_directory_copy_keys(peer_directory *directory, farm_keys *keys);

/* Rises when a key is withdrawn. Connections that are older must end. */
uint64_t peer_directory_key_epoch(const peer_directory *directory);

typedef struct peer_counts {
    size_t up, down;
} peer_counts;

peer_counts peer_directory_count(peer_directory *directory);
