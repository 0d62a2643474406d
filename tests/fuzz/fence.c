#include "tests/fuzz/fence.h"

#include "base/core/cursor.h"
#include "base/core/random.h"
#include "base/net/address.h"
#include "base/system/file.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <netdb.h>
#include <pwd.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

static char folder[256];
static atomic_bool is_up; /* libFuzzer's own calls come here too, between inputs */
static bool (*answer_call)(int fd);
static _Atomic uint64_t skipped_ms;

static void remove_folder(void) {
    DIR *listing = opendir(folder);
    ASSERT(listing);
    for (const struct dirent *entry; (entry = readdir(listing));)
        unlinkat(dirfd(listing), entry->d_name, 0);
    closedir(listing);
    rmdir(folder);
}

static void make_folder(void) {
    const char *parent = getenv("TMPDIR");
    snprintf(folder, sizeof folder, "%s/tlsfarm-fuzz-XXXXXX", parent ? parent : "/tmp");
    ASSERT(mkdtemp(folder) && atexit(remove_folder) == 0);

    /* OpenSSL opens these by itself. */
    static const char *const settings[] = {"OPENSSL_CONF", "SSL_CERT_FILE", "SSL_CERT_DIR"};
    for (size_t i = 0; i < COUNT_OF(settings); i++)
        setenv(settings[i], fence_path("absent"), true);
}

/* The C library may give a call another name, which would pass the fence by. */
static void check_fence(void) {
    fence_write_file("probe", SPAN("inside"));
    buffer found = {0};
    fault why;
    ASSERT(file_read("/absent/probe", KIB, &found, &why));
    ASSERT(file_stamp("/absent/probe") != file_stamp("/absent/absent"));
    buffer_free(&found);
}

void fence_raise(void) {
    bool is_first = !folder[0];
    if (is_first)
        make_folder();
    is_up = true;
    if (is_first)
        check_fence();
}

void fence_lower(void) {
    is_up = false;
}

typedef struct path_room {
    char text[sizeof folder + NAME_MAX + 1];
} path_room;

static const char *place_in_folder(path_room *room, const char *path) {
    const char *slash = strrchr(path, '/'), *last = slash ? slash + 1 : path;
    snprintf(room->text, sizeof room->text, "%s/%.*s", folder, NAME_MAX,
             strcmp(last, "..") == 0 ? "." : last);
    return room->text;
}

const char *fence_path(const char *name) {
    static path_room room;
    return place_in_folder(&room, name);
}

void fence_write_file(const char *name, span bytes) {
    int fd = open(fence_path(name), O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    ASSERT(fd >= 0 && file_write_all(fd, bytes) && ftruncate(fd, (off_t)bytes.size) == 0);
    close(fd);
}

void fence_answer_calls(bool (*answer)(int fd)) {
    answer_call = answer;
}

void fence_skip_time(uint64_t duration_ms) {
    skipped_ms += duration_ms;
}

/* Files. */

#define FENCED(path) (is_up ? place_in_folder(&(path_room){0}, path) : (path))

WRAP(int, open, const char *path, int flags, mode_t mode) {
    return __real_open(FENCED(path), flags, mode);
}

WRAP(int, stat, const char *path, struct stat *facts) {
    return __real_stat(FENCED(path), facts);
}

WRAP(int, open64, const char *path, int flags, mode_t mode) {
    return __real_open64(FENCED(path), flags, mode);
}

WRAP(int, stat64, const char *path, struct stat64 *facts) {
    return __real_stat64(FENCED(path), facts);
}

WRAP(int, access, const char *path, int mode) {
    return __real_access(FENCED(path), mode);
}

/* Names. */

WRAP(char *, getenv, const char *name) {
    return is_up ? NULL : __real_getenv(name);
}

WRAP(int, getaddrinfo, const char *host, const char *service, const struct addrinfo *hints,
     struct addrinfo **answers) {
    (void)host, (void)service, (void)hints, (void)answers;
    return EAI_NONAME;
}

WRAP(struct passwd *, getpwnam, const char *name) {
    (void)name;
    return NULL;
}

WRAP(struct group *, getgrnam, const char *name) {
    (void)name;
    return NULL;
}

/* Connections. */

WRAP(int, connect, int fd, const struct sockaddr *to, socklen_t size) {
    (void)fd, (void)to, (void)size;
    errno = ECONNREFUSED;
    return -1;
}

WRAP(int, socket_connect, const address *to) {
    (void)to;
    int ends[2];
    ASSERT(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, ends) == 0);
    if (answer_call && answer_call(ends[1]))
        return ends[0];
    close(ends[0]);
    close(ends[1]);
    errno = ECONNREFUSED;
    return -1;
}

/* Time and chance. */

WRAP(int, fdatasync, int fd) {
    (void)fd;
    return 0;
}

WRAP(uint64_t, random_secure_u64, void) {
    static _Atomic uint64_t drawn;
    random_sequence one = {drawn++};
    return random_next(&one);
}

WRAP(void, random_secure, void *bytes, size_t size) {
    for (size_t at = 0; at < size; at += sizeof(uint64_t))
        integer_store((char *)bytes + at, __wrap_random_secure_u64(),
                      MIN(size - at, sizeof(uint64_t)));
}

WRAP(uint64_t, clock_monotonic_us, void) {
    return __real_clock_monotonic_us() + skipped_ms * 1000;
}

WRAP(uint64_t, clock_monotonic_ms, void) {
    return __real_clock_monotonic_ms() + skipped_ms;
}
