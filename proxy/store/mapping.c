#include "proxy/store/mapping.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <unistd.h>

struct mapping {
    atomic_bool taken;
    _Atomic(char *) bytes;
    size_t size;
    int fd;
    uint64_t offset;
};

/* A signal handler has no other way to its state. */
static struct {
    mapping mappings[128];
    struct sigaction earlier;
    size_t page_size;
} guard;

static void on_bus_error(int signal_number, siginfo_t *about, void *context) {
    (void)context;
    for (mapping *mapped = guard.mappings; mapped < guard.mappings + COUNT_OF(guard.mappings);
         mapped++) {
        char *bytes = atomic_load(&mapped->bytes);
        uintptr_t within = (uintptr_t)about->si_addr - (uintptr_t)bytes;
        if (bytes && within < mapped->size &&
            mmap(bytes + within / guard.page_size * guard.page_size, guard.page_size,
                 PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1,
                 0) != MAP_FAILED)
            return;
    }
    sigaction(signal_number, &guard.earlier, NULL);
    (void)raise(signal_number);
}

static void install_handler(void) {
    guard.page_size = (size_t)sysconf(_SC_PAGESIZE);
    struct sigaction action = {.sa_sigaction = on_bus_error, .sa_flags = SA_SIGINFO};
    sigaction(SIGBUS, &action, &guard.earlier);
}

void mapping_guard_thread(void) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    static _Thread_local bool is_guarded;
    if (is_guarded)
        return;
    is_guarded = true;
    pthread_once(&once, install_handler);

    sigset_t bus_error;
    sigemptyset(&bus_error);
    sigaddset(&bus_error, SIGBUS);
    pthread_sigmask(SIG_UNBLOCK, &bus_error, NULL);
}

static char *map_part(const mapping *mapped, char *place, size_t start, size_t size) {
    char *bytes = mmap(place, size, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_NORESERVE | (place ? MAP_FIXED : 0), mapped->fd,
                       (off_t)(mapped->offset + start));
    if (bytes != MAP_FAILED)
        (void)madvise(bytes, size, MADV_RANDOM); /* a fault reads its own page and no more */
    return bytes;
}

mapping *mapping_open(int fd, uint64_t offset, size_t size) {
    mapping_guard_thread();
    mapping *mapped = guard.mappings;
    while (atomic_exchange(&mapped->taken, true))
        if (++mapped == guard.mappings + COUNT_OF(guard.mappings)) {
            errno = EMFILE;
            return NULL;
        }
    mapped->fd = fd;
    mapped->offset = offset;
    mapped->size = size;

    char *bytes = map_part(mapped, NULL, 0, size);
    if (bytes == MAP_FAILED) {
        atomic_store(&mapped->taken, false);
        return NULL;
    }
    atomic_store(&mapped->bytes, bytes);
    return mapped;
}

void mapping_close(mapping *mapped) {
    munmap(atomic_exchange(&mapped->bytes, NULL), mapped->size);
    atomic_store(&mapped->taken, false);
}

char *mapping_bytes(const mapping *mapped) {
    return atomic_load(&mapped->bytes);
}

/* Mapping again, unlike madvise, also brings back the pages that the handler replaced. */
void mapping_unload(mapping *mapped, size_t start, size_t size) {
    (void)map_part(mapped, mapping_bytes(mapped) + start, start, size);
}
