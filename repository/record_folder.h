/* The folder of a repository's numbered record files, locked against other processes. Blocking
 * calls, from one thread at a time. */
#pragma once

#include "base/net/shared_fds.h"
#include "repository/record_file.h"

typedef struct record_folder {
    char *path;
    int fd;          /* -1 while the folder is missing */
    uint64_t newest; /* the highest number in use; 0 while there is no file */
    offered_fd lock;
    bool is_inherited; /* the lock is one that this process's predecessor took */
} record_folder;

/* Makes the folder if it is missing. On a disk that is full or read-only it may stay missing, as an
 * empty folder that record_folder_add_file tries to make. Close it even if this fails. */
MUST_USE bool record_folder_open(record_folder *folder, const char *path, fault *why);
void record_folder_close(record_folder *folder);

/* Merges every file into the table. Fails, having changed none of them, if one is damaged or sealed
 * under another key, or if the table has no room for their application state. With `table` NULL
 * it only finds the newest. */
MUST_USE bool record_folder_load(record_folder *folder, const farm_keys *keys, record_table *table,
                                 fault *why);

MUST_USE bool record_folder_add_file(record_folder *folder, const farm_key *key, record_file *file,
                                     fault *why);

/* For when the newest file holds everything. */
MUST_USE bool record_folder_remove_older(record_folder *folder, fault *why);
