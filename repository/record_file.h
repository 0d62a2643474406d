/* One file of sealed records; docs/internals/records.md describes the format. Blocking calls, from
 * one thread at a time. Each fault names the file. */
#pragma once

#include "base/core/buffer.h"
#include "communicator/seal.h"
#include "dcache/records/table.h"

/* Adds a record to a batch, with the time from which its lifetimes count. The batch is not sealed
 * yet, so free it as a secret. */
void record_batch_add(buffer *batch, const record *item, uint64_t wall_ms);

/* All zero is a closed file. */
typedef struct record_file {
    char *path;
    int fd;
    sealer *cipher;
    uint64_t size, synced_size;
} record_file;

/* The file appears under `path` whole, or not at all; syncing its folder is left to the caller. */
MUST_USE bool record_file_create(record_file *file, const char *path, const farm_key *key,
                                 fault *why);

/* After either fails, the file can only be closed. */
MUST_USE bool record_file_append(record_file *file, span batch, fault *why);
MUST_USE bool record_file_sync(record_file *file, fault *why);
void record_file_close(record_file *file);

/* Returns false, with the cause, to end the reading. */
typedef bool record_file_taker(void *context, const record *item, fault *why);

/* Gives `take` each record, aged to `wall_ms` or to the last write if that is later. Sets
 * `*torn_bytes` to the size of a tail that a crash left unfinished. Fails on damage to anything
 * that had been synced. Changes nothing. */
MUST_USE bool record_file_read(const char *path, const farm_keys *keys, uint64_t wall_ms,
                               record_file_taker *take, void *context, size_t *torn_bytes,
                               fault *why);
