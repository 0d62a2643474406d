#include "base/tls/memory.h"

#include "base/core/free_lists.h"

#include <openssl/crypto.h>
#include <string.h>

static _Thread_local bool is_wiping;

static void *take(size_t size, const char *file, int line) {
    (void)file, (void)line;
    return free_lists_take(size);
}

static void give(void *memory, const char *file, int line) {
    (void)file, (void)line;
    if (!memory)
        return;
    if (is_wiping)
        explicit_bzero(memory, free_lists_size_of(memory));
    free_lists_give(memory);
}

static void *resize(void *old, size_t size, const char *file, int line) {
    if (!is_wiping || !old)
        return free_lists_resize(old, size);
    void *moved = size > 0 ? free_lists_take(size) : NULL;
    if (moved)
        memcpy(moved, old, MIN(size, free_lists_size_of(old)));
    if (moved || size == 0)
        give(old, file, line);
    return moved;
}

void tls_memory_install(void) {
    CRYPTO_set_mem_functions(take, resize, give);
}

void tls_memory_set_wiping(bool is_on) {
    is_wiping = is_on;
}
