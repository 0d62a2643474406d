/* This node's sealed copy of the ACME records, a file for each; docs/internals/acme.md has the
 * format. All calls block. A folder is a plain value, which a job may copy; wipe each copy. */
#pragma once

#include "communicator/farm_key.h"
#include "proxy/acme/record.h"

#include <limits.h>

typedef struct acme_folder {
    char path[PATH_MAX];
    farm_key keys[FARM_KEYS_MAX + 1]; /* the first seals; each opens */
    size_t key_count;
} acme_folder;

/* Makes the folder if need be. A node with no farm has no farm key, so it gives NULL for `farm`,
 * and a key is kept in the folder. */
MUST_USE bool acme_folder_open(acme_folder *folder, const char *path, dcache *farm, fault *why);

/* Takes over `value`. `is_current` says that the file is sealed under the first key. */
typedef void acme_folder_visitor(void *context, const acme_record_key *key, json_t *value,
                                 bool is_current);

/* A file that cannot be read is logged, and left as it is. */
void acme_folder_read(const acme_folder *folder, acme_folder_visitor *visit, void *context);

/* Replaces a file whole or not at all. An empty text removes it. */
MUST_USE bool acme_folder_write(const acme_folder *folder, const acme_record_key *key, span text,
                                fault *why);
