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

/* A copy of a string; NULL for NULL. */
MUST_USE char *memory_copy_text(const char *text);

/* For results of other libraries' allocators: returns `pointer`, or ends the process on NULL. */
void *memory_checked(void *pointer) __attribute__((returns_nonnull));

/* Each overwrites a secret, then frees it, and accepts NULL. */
void memory_free_secret(void *secret, size_t size);
void memory_free_secret_text(char *secret);

/* Ends the process for want of memory. */
_Noreturn void memory_fail(void);

#define NEW(type) ((type *)memory_zeroed(1, sizeof(type)))

/* Adds an item to an ARRAY_OF whose `items` are NULL or on the heap. It resizes the array every
 * time, so it is for short ones. Evaluates `array` more than once. */
#define ARRAY_APPEND(array, ...)                                                                   \
    ((array).items = memory_resize((array).items, (array).count + 1, sizeof *(array).items),       \
     (void)((array).items[(array).count++] = (__VA_ARGS__)))
