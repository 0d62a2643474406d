/* The files that a node read as root at its start, and that its `user` may not open: keys, mostly.
 * They stay open, so that the successor in an upgrade can read them at its own start. Nothing else
 * reads them. docs/guides/upgrading.md states the limits. */
#pragma once

#include "base/core/buffer.h"

/* Holds the paths that a successor has been given, each ended by a newline. Their descriptors are
 * numbered in that order from KEPT_FILES_FIRST_FD. */
#define KEPT_FILES_VARIABLE "TLSFARM_HANDOVER_FILES"
enum { KEPT_FILES_FIRST_FD = 4, KEPT_FILES_MAX = 1024 };

/* ---- Main thread, once each and in this order ---- */

/* Before the config is read. Takes the files of a predecessor. */
void kept_files_begin(void);

/* Just before root's privileges are dropped, if they are. */
void kept_files_open(void);

/* After that. Closes every file that the start did not read, or that can be opened anyway. */
void kept_files_settle(void);

/* ---- For file_read, on any thread. They do nothing except between begin and settle. ---- */

void kept_files_note_read(const char *path);

/* A descriptor to read with pread and to leave open. -1 if there is none, or the file has been
 * replaced. */
int kept_files_find(const char *path);

/* ---- Main thread, after settle ---- */

/* Appends the value of KEPT_FILES_VARIABLE, fills `fds`, and returns their count. */
size_t kept_files_list(buffer *paths, int fds[KEPT_FILES_MAX]);
