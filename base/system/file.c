#include "base/system/file.h"

#include "base/core/memory.h"
#include "base/core/secret_buffer.h"
#include "base/core/units.h"
#include "base/system/kept_files.h"

#include <errno.h>
#include <fcntl.h>
#include <iconv.h>
#include <poll.h>
#include <sys/stat.h>
#include <unistd.h>
#include <xxhash.h>

/* Others use the offset of a descriptor that `is_shared`. */
static bool read_to_end(int fd, bool is_shared, const char *path, size_t limit, buffer *out,
                        fault *why) {
    struct stat status;
    size_t expected = fstat(fd, &status) == 0 ? (size_t)status.st_size : 0;
    for (size_t total = 0; MAX(total, expected) <= limit;) {
        /* A byte more than is expected lets the end show with no need to grow. */
        size_t room = expected > 0 && total <= expected ? expected - total + 1 : 16 * KIB;
        char *into = buffer_reserve_secret(out, room);
        ssize_t size = is_shared ? pread(fd, into, room, (off_t)total) : read(fd, into, room);
        if (size == 0)
            return true;
        if (size < 0)
            return fault_set_errno(why, "cannot read %s", path);
        buffer_commit(out, (size_t)size);
        total += (size_t)size;
    }
    return fault_set(why, "%s is larger than the limit of %s", path, units_format_size(limit).text);
}

bool file_read(const char *path, size_t limit, buffer *out, fault *why) {
    /* Opening without blocking makes a FIFO with no writer read as empty, instead of hanging. */
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd < 0) {
        int error = errno, kept = error == EACCES ? kept_files_find(path) : -1;
        errno = error;
        return kept >= 0 ? read_to_end(kept, true, path, limit, out, why)
                         : fault_set_errno(why, "cannot read %s", path);
    }
    kept_files_note_read(path);
    fcntl(fd, F_SETFL, 0);
    bool ok = read_to_end(fd, false, path, limit, out, why);
    close(fd);
    return ok;
}

/* NULL for UTF-8. With no mark, the zeros beside a first ASCII character tell (YAML 1.2 §5.2). */
static const char *wide_encoding_of(span text) {
    if (text.size >= 4 && span_starts_with(text, SPAN("\0\0")))
        return "UTF-32BE";
    bool little = span_starts_with(text, SPAN("\xff\xfe")) || (text.size >= 2 && !text.data[1]);
    if (little)
        return span_starts_with(span_after(text, 2), SPAN("\0\0")) ? "UTF-32LE" : "UTF-16LE";
    bool big = span_starts_with(text, SPAN("\xfe\xff")) || (text.size >= 2 && !text.data[0]);
    return big ? "UTF-16BE" : NULL;
}

static bool text_convert(buffer *text, const char *encoding, fault *why) {
    iconv_t converter = iconv_open("UTF-8", encoding);
    if ((intptr_t)converter == -1)
        return fault_set(why, "it is in %s, which this system cannot convert; save it as UTF-8",
                         encoding);
    buffer plain = {0};
    size_t left = buffer_size(text), room = left * 2, unused = room;
    char *from = text->block + text->start, *to = buffer_reserve(&plain, room);
    bool ok = iconv(converter, &from, &left, &to, &unused) != (size_t)-1;
    iconv_close(converter);
    buffer_commit(&plain, room - unused);
    buffer_free_secret(text);
    *text = plain;
    return ok || fault_set(why, "it begins like %s text but is not; save it as UTF-8", encoding);
}

bool text_decode(buffer *text, fault *why) {
    const char *encoding = wide_encoding_of(buffer_span(text));
    if (encoding && !text_convert(text, encoding, why))
        return false;
    while (span_starts_with(buffer_span(text), SPAN("\xef\xbb\xbf")))
        buffer_consume(text, 3);
    return true;
}

bool file_read_text(const char *path, size_t limit, buffer *out, fault *why) {
    return file_read(path, limit, out, why) &&
           (text_decode(out, why) || fault_prefix(why, "cannot read %s", path));
}

char *file_read_secret(const char *path, fault *why) {
    buffer text = {0};
    char *secret = NULL;
    if (file_read_text(path, 8 * KIB, &text, why)) {
        span line = span_trim(buffer_span(&text));
        if (line.size == 0)
            fault_set(why, "%s is empty; it must hold the secret on one line", path);
        else if (span_has(line, '\n') || span_has(line, '\r') || span_has(line, '\0'))
            fault_set(why, "%s must hold the secret on one line, and nothing else", path);
        else
            secret = memory_copy(line.data, line.size);
    }
    buffer_free_secret(&text);
    return secret;
}

bool file_write_all(int fd, span bytes) {
    while (bytes.size > 0) {
        ssize_t size = write(fd, bytes.data, bytes.size);
        if (size >= 0)
            bytes = span_after(bytes, (size_t)size);
        else if (errno == EAGAIN)
            poll(&(struct pollfd){.fd = fd, .events = POLLOUT}, 1, -1);
        else if (errno != EINTR)
            return false;
    }
    return true;
}

bool file_make_folder(const char *path, fault *why) {
    char *partial = memory_copy_text(path);
    for (size_t size = strlen(partial); size > 1 && partial[size - 1] == '/';)
        partial[--size] = '\0';
    /* A parent that cannot be made shows as the folder's own failure. */
    for (char *slash = partial; *slash && (slash = strchr(slash + 1, '/')); *slash = '/') {
        *slash = '\0';
        mkdir(partial, 0755);
    }
    free(partial);

    struct stat status;
    if (mkdir(path, 0700) != 0 && errno != EEXIST)
        return fault_set_errno(why, "cannot make the folder %s", path);
    if (stat(path, &status) != 0 || !S_ISDIR(status.st_mode))
        return fault_set(why, "%s is not a folder", path);
    return true;
}

uint64_t file_stamp(const char *path) {
    struct stat status;
    if (stat(path, &status) != 0)
        return 0;
    const uint64_t facts[] = {status.st_dev, status.st_ino, (uint64_t)status.st_size,
                              (uint64_t)status.st_ctim.tv_sec, (uint64_t)status.st_ctim.tv_nsec};
    return XXH3_64bits(facts, sizeof facts);
}
