/* How a role gives its dcache a disk. The dcache then acknowledges and confirms every record but a
 * session only once the journal has saved it. */
#pragma once

#include "communicator/farm_key.h"
#include "dcache/dcache.h"

/* Called on the farm thread, which they must not make wait; `close`, after that has ended. */
typedef struct dcache_journal {
    /* A record that the table has stored. `mark` never falls, and rises with each record for which
     * somebody may be waiting. */
    void (*append)(void *context, const record *item, uint64_t mark);
    void (*set_keys)(void *context, const farm_keys *keys);
    void (*close)(void *context);

    /* Pausing syncs, and leaves the disk to a successor. Going on merges what that one has written
     * into the table. Both may block. */
    void (*pause)(void *context, bool is_paused);
    void *context;
} dcache_journal;

/* For loading the table before the journal is set, and for walking it later. */
record_table *dcache_table(dcache *farm);

/* Wipe the copy. */
void dcache_copy_keys(dcache *farm, farm_keys *keys);

/* Call it before dcache_start. */
void dcache_set_journal(dcache *farm, const dcache_journal *journal);

/* Every record appended with this mark or a lower one is on disk. Any thread. */
void dcache_journal_saved(dcache *farm, uint64_t mark);

/* For dcache_report: what is wrong with the disk, or NULL; and the id of the one farm key that
 * opens all its files, or 0. Any thread. */
void dcache_journal_report(dcache *farm, const char *trouble, uint32_t key_id);
