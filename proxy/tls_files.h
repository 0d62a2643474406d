/* The TLS files that a `proxy` section names, its sites' and its pools', and its htpasswd files,
 * for noticing a renewal. Never changed once listed, so any thread may use it. */
#pragma once

#include "base/core/hash_map.h"
#include "proxy/options.h"

typedef struct tls_files {
    hash_map paths;
    uint64_t listed_stamp; /* tls_files_stamp, as it was then */
} tls_files;

/* Call before the files are read, so that a renewal during the reading is noticed afterwards. The
 * options and `arena` must outlive the list. */
void tls_files_list(tls_files *files, const proxy_options *options, memory_arena *arena);
void tls_files_free(tls_files *files);

/* A number that changes when any of them does. Blocks, for one stat() a file. */
uint64_t tls_files_stamp(const tls_files *files);
