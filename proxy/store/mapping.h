/* A private mapping of a file that is safe to read after its disk has failed. A page that cannot be
 * read, because of an I/O error or because the file was truncated, would end the process with
 * SIGBUS; here it reads as zeros. */
#pragma once

#include "base/core/compiler.h"

typedef struct mapping mapping;

/* `offset` is a multiple of the page size, and `fd` stays open. NULL with errno set. */
mapping *mapping_open(int fd, uint64_t offset, size_t size);
void mapping_close(mapping *mapped);
char *mapping_bytes(const mapping *mapped);

/* Drops the private copies of whole pages, which then show the file again. */
void mapping_unload(mapping *mapped, size_t start, size_t size);

/* Every thread that touches a mapping calls this first: a blocked SIGBUS cannot be handled. */
void mapping_guard_thread(void);
