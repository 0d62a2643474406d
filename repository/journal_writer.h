/* Keeps a dcache's records on disk, from a thread of its own.
 *
 * Every stored record is appended to the newest file. To compact, to change key or to recover from
 * a failed write, the writer starts a new file, copies the table into it between appends, and then
 * removes the older files. */
#pragma once

#include "dcache/dcache.h"

/* Loads the folder at `path` into a dcache that has not started, and becomes its journal, which
 * dcache_close ends. Fails only if the records cannot be read: a disk that takes no writes is
 * reported as trouble. */
MUST_USE bool journal_writer_attach(dcache *farm, const char *path, fault *why);
