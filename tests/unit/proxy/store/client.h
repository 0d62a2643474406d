/* Uses a store as a worker does, but blocks until each step is over. For tests and benchmarks. */
#pragma once

#include "proxy/store/store.h"

typedef struct store_client {
    store *objects;
    event_loop *loop;
    loop_task woken;
} store_client;

/* The defaults, with this much memory and, unless it is 0, this much disk in each of `paths`. */
store_options store_client_options(uint64_t memory_bytes, uint64_t size_bytes, const char **paths,
                                   size_t path_count);

void store_client_start(store_client *client, store *objects);
void store_client_stop(store_client *client);

/* Returns once `woken` has run. */
void store_client_wait(store_client *client);

/* A body is made from a seed: each 8 bytes depend on it and on their offset. */
typedef struct sample_body {
    uint64_t seed, size;
} sample_body;

void sample_fill(sample_body sample, uint64_t offset, char *into, size_t size);

/* Writes the body from `from` to its end, waiting for room. */
void store_client_write(store_client *client, store_writer *writer, sample_body sample,
                        uint64_t from);

/* Stores the name's only alternate, with the seed as its metadata. Returns whether it was kept. */
bool store_client_put(store_client *client, const char *name, sample_body sample);

/* NULL on a miss. */
const store_entry *store_client_find(store_client *client, const char *name);

/* Pulls until the reader ends or fails or, unless `waits`, until it would have to wait. Ends the
 * process on a wrong byte. */
pull_status store_client_drain(store_client *client, store_reader *reader, sample_body sample,
                               bool waits);

/* Whether the name's first alternate is there and can be read whole. It must be this body. */
bool store_client_has(store_client *client, const char *name, sample_body sample);

/* store_sync, and its answer. */
bool store_client_sync(store_client *client, const span *note);
