/* The limits that both the store's callers and its disk format depend on. */
#pragma once

#include "base/core/compiler.h"

#define STORE_ALTERNATES_MOST 32 /* beyond this the oldest goes */
#define STORE_DISK_BYTES_MOST (4096 * GIB)
#define STORE_NOTE_MOST (256 * KIB)
#define STORE_PARTS 64 /* see store_sweep_memory */
