#include "base/core/memory.h"

#include <stdio.h>
#include <string.h>

void memory_fail(void) {
    fputs("tlsfarm: out of memory\n", stderr);
    _Exit(1);
}

void *memory_checked(void *pointer) {
    if (!pointer)
        memory_fail();
    return pointer;
}

void *memory_alloc(size_t size) {
    return memory_checked(malloc(MAX(size, 1)));
}

void *memory_zeroed(size_t count, size_t size) {
    return memory_checked(calloc(MAX(count, 1), MAX(size, 1)));
}

void *memory_resize(void *old, size_t count, size_t size) {
    return memory_checked(reallocarray(old, MAX(count, 1), MAX(size, 1)));
}

void *memory_copy(const void *bytes, size_t size) {
    char *copy = memory_alloc(size + 1);
    if (size > 0)
        memcpy(copy, bytes, size);
    copy[size] = '\0';
    return copy;
}

char *memory_copy_text(const char *text) {
    return text ? memory_copy(text, strlen(text)) : NULL;
}

void memory_free_secret(void *secret, size_t size) {
    if (secret)
        explicit_bzero(secret, size);
    free(secret);
}

void memory_free_secret_text(char *secret) {
    memory_free_secret(secret, secret ? strlen(secret) : 0);
}
