#include "proxy/steps/htpasswd.h"

#include "base/system/file.h"
#include "proxy/steps/password_hash.h"

#include <jansson.h>
#include <stdlib.h>

static const size_t LARGEST_FILE_BYTES = 16 * MIB;

static int compare_names(span a, span b) {
    return a.size != b.size ? (a.size > b.size) - (a.size < b.size)
                            : memcmp(a.data, b.data, a.size);
}

static int compare_users(const void *first, const void *second) {
    const htpasswd_user *a = first, *b = second;
    int order = compare_names(a->name, b->name);
    return order != 0 ? order : (a->line > b->line) - (a->line < b->line);
}

/* A line ends with LF, CRLF or CR. Files that were joined leave byte-order marks inside. */
static span next_line(span *rest) {
    size_t size = 0;
    while (size < rest->size && rest->data[size] != '\n' && rest->data[size] != '\r')
        size++;
    span line = span_first(*rest, size), mark = SPAN("\xef\xbb\xbf");
    *rest = span_after(*rest, size);
    span ending = span_starts_with(*rest, SPAN("\r\r\n")) ? SPAN("\r\r\n") : SPAN("\r\n");
    *rest = span_after(*rest, span_starts_with(*rest, ending) ? ending.size : 1);
    return span_trim(span_starts_with(line, mark) ? span_after(line, mark.size) : line);
}

/* No hash but {PLAIN} holds a space, so a `#` after one begins a comment. */
static span without_comment(span hash) {
    span rest = hash, before = span_cut(&rest, '#'), trimmed = span_trim(before);
    return trimmed.size < before.size && !span_starts_with(hash, SPAN("{PLAIN}")) ? trimmed : hash;
}

static bool is_utf8(span text) {
    json_t *checked = json_stringn(text.data, text.size);
    bool is_valid = checked != NULL;
    json_decref(checked);
    return is_valid;
}

static bool parse_user(memory_arena *arena, span line, htpasswd_user *user, fault *why) {
    if (span_has(line, '\0'))
        return fault_set(why, "the line holds a NUL character");
    if (!span_has(line, ':') || line.data[0] == ':')
        return fault_set(why, "the line is not NAME:HASH");
    user->name = span_trim(span_cut(&line, ':'));
    if (!is_utf8(user->name))
        return fault_set(why, "the name is not in UTF-8, in which clients send it");
    span hash = without_comment(span_trim(span_cut(&line, ':')));
    if (span_starts_with(hash, SPAN("!")) || span_starts_with(hash, SPAN("*")))
        return true;
    user->hash = arena_copy(arena, hash).data;
    return password_hash_check(user->hash, why);
}

static bool is_user_line(span line) {
    return line.size > 0 && line.data[0] != '#';
}

const htpasswd *htpasswd_parse(memory_arena *arena, const char *path, span text, fault *why) {
    htpasswd *file = ARENA_NEW(arena, htpasswd);
    file->text = arena_copy(arena, text);
    size_t count = 0;
    for (span rest = file->text; rest.size > 0;)
        count += is_user_line(next_line(&rest));
    file->users.items = arena_alloc(arena, (count + 1) * sizeof(htpasswd_user));

    unsigned number = 0;
    for (span rest = file->text; rest.size > 0;) {
        span line = next_line(&rest);
        htpasswd_user user = {.line = ++number};
        if (!is_user_line(line))
            continue;
        fault cause;
        if (!parse_user(arena, line, &user, &cause)) {
            fault_set(why, "%s:%u: %s; write the line with htpasswd -B", path, number, cause.text);
            return NULL;
        }
        file->users.items[file->users.count++] = user;
        if (!file->decoy_hash)
            file->decoy_hash = user.hash;
    }
    qsort(file->users.items, file->users.count, sizeof(htpasswd_user), compare_users);
    return file;
}

const htpasswd *htpasswd_read(memory_arena *arena, const char *path, fault *why) {
    buffer text = {0};
    const htpasswd *file = file_read_text(path, LARGEST_FILE_BYTES, &text, why)
                               ? htpasswd_parse(arena, path, buffer_span(&text), why)
                               : NULL;
    buffer_free_secret(&text);
    return file;
}

const char *htpasswd_find_hash(const htpasswd *file, span name) {
    size_t low = 0, high = file->users.count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (compare_names(file->users.items[middle].name, name) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    bool is_found = low < file->users.count && span_equal(file->users.items[low].name, name);
    return is_found ? file->users.items[low].hash : NULL;
}
