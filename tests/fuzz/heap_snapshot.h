/* Lets a target build its objects once, and give each input the same ones. A snapshot holds every
 * block that was allocated while it was recording and is still in use. An input may change, resize
 * and free these as usual, and must free them all; restoring brings them back at their old
 * addresses. Under AddressSanitizer a use of one after its free still shows.
 *
 * It knows malloc's blocks in our own code, and OpenSSL's cipher and MAC contexts, which are kept
 * but not rolled back. For one thread. */
#pragma once

typedef struct heap_snapshot heap_snapshot;

void heap_snapshot_begin(void);

/* The objects count as freed until the first restore. The snapshot lasts as long as the process. */
heap_snapshot *heap_snapshot_end(void);

/* All of the blocks that were last restored must have been freed. */
void heap_snapshot_restore(heap_snapshot *snapshot);
