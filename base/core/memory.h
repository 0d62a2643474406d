/* Allocation. Stated limits bound what input can make us allocate, so running out is not an error
 * that callers handle: it ends the process with a message. Release with free(). */
#pragma once

#include "base/core/compiler.h"

#include <stdlib.h>

MUST_USE void *memory_alloc(size_t size) __attribute__((returns_nonnull));
MUST_USE void *memory_zeroed(size_t count, size_t size) __attribute__((returns_nonnull));
MUST_USE void *memory_resize(void *old, size_t count, size_t size) __attribute__((returns_nonnull));

/* A copy of `size` bytes, followed by a NUL. */
MUST_USE void *memory_copy(const void *bytes, size_t size) __attribute__((returns_nonnull));

/* For results of other libraries' allocators: returns `pointer`, or ends the process on NULL. */
void *memory_checked(void *pointer) __attribute__((returns_nonnull));

/* Overwrites a secret, then frees it. Accepts NULL. */
void memory_free_secret(void *secret, size_t size);

/* Ends the process for want of memory. */
_Noreturn void memory_fail(void);

#define NEW(type) ((type *)memory_zeroed(1, sizeof(type)))
