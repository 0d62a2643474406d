/* Has the kernel supply the store's fresh memory many pages at a time. A cache that is filling
 * otherwise takes a page fault for each 4 KiB, and those are dear in a virtual machine. This is
 * only advice: nothing depends on it, and before Linux 5.14 it does nothing. Any thread. */
#pragma once

#include "base/core/compiler.h"

/* Less than this is not worth a system call. */
#define PREFAULT_BYTES_LEAST (32 * KIB)

/* For memory that was just allocated and is about to be written. */
void prefault(void *memory, size_t size);

/* The same for about `size` bytes of small allocations that this thread is about to make. */
void prefault_heap(size_t size);
