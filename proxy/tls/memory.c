#include "proxy/tls/memory.h"

#include "base/core/free_lists.h"
#include "proxy/tls/service.h"

#include <openssl/crypto.h>
#include <string.h>

typedef struct loan {
    void *place;
    size_t room; /* 0 once the next allocation has been made */
} loan;

static _Thread_local loan lent;
static _Thread_local bool is_wiping;

static void *take(size_t size, const char *file, int line) {
    (void)file, (void)line;
    if (lent.room > 0) {
        bool fits = size <= lent.room && size > lent.room / 4;
        lent.room = 0;
        if (fits)
            return lent.place;
    }
    return free_lists_take(size);
}

static void give(void *memory, const char *file, int line) {
    (void)file, (void)line;
    if (!memory || memory == lent.place)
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

void tls_memory_begin_loan(void *place, size_t room) {
    lent = (loan){place, room};
}

void tls_memory_end_loan(void) {
    lent = (loan){0};
}

void tls_memory_set_wiping(bool is_on) {
    is_wiping = is_on;
}
