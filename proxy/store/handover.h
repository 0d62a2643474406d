/* Passes what a store holds to the store of a successor, in an upgrade. The calls block, so none is
 * for a worker. */
#pragma once

#include "proxy/store/store.h"

/* Fails where store_open would, but opens no store: for a successor, while the disks are still the
 * old process's. */
MUST_USE bool store_check_folders(const store_options *options, fault *why);

/* Syncs, with `note`, and from then on only reads the disks. Whatever the successor overwrites is
 * lost to readers here, as on a failing disk. */
void store_lend_disks(store *objects, span note);

/* After a successor has failed; `was_told` says that it may have heard that the disks were free. If
 * it has resized or regrouped them, they no longer match what this store knows of them. They then
 * stay read-only, and the next start finds them empty. */
void store_reclaim_disks(store *objects, bool was_told);

/* One alternate. `body` is valid during the call. */
typedef struct store_copy {
    span name, metadata;
    uint64_t size;
    ARRAY_OF(span) body;
} store_copy;

/* Visits the alternates that are whole in memory, each name's oldest first, until `visit` returns
 * false. It runs under no lock. */
void store_visit_memory(store *objects, bool (*visit)(void *context, const store_copy *copy),
                        void *context);
