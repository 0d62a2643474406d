#include "base/http/http_message.h"

enum { FIRST_CAPACITY = 12 };

/* Each is compared with every field, so a long list would cost far more to read than to send. */
enum { MOST_CONNECTION_OPTIONS = 64 };

const http_field *http_fields_find(const http_fields *fields, http_name id) {
    for (size_t i = 0; i < fields->count; i++)
        if (fields->items[i].id == id)
            return &fields->items[i];
    return NULL;
}

span http_fields_get(const http_fields *fields, http_name id) {
    const http_field *found = http_fields_find(fields, id);
    return found ? found->value : (span){0};
}

span http_fields_joined(const http_fields *fields, memory_arena *arena, span name) {
    span separator = http_name_of(name) == HTTP_COOKIE ? SPAN("; ") : SPAN(", ");
    span last = {0};
    size_t lines = 0, size = 0;
    for (size_t i = 0; i < fields->count; i++) {
        if (span_equal_nocase(fields->items[i].name, name)) {
            last = fields->items[i].value;
            size += last.size + (lines++ > 0 ? separator.size : 0);
        }
    }
    if (lines < 2)
        return last;

    char *joined = arena_alloc(arena, size), *end = joined;
    for (size_t i = 0; i < fields->count; i++) {
        if (span_equal_nocase(fields->items[i].name, name)) {
            end = mempcpy(end, fields->items[i].value.data, fields->items[i].value.size);
            if (--lines > 0)
                end = mempcpy(end, separator.data, separator.size);
        }
    }
    return span_make(joined, size);
}

static __attribute__((noinline)) void fields_grow(http_fields *fields, memory_arena *arena) {
    fields->capacity = MAX(FIRST_CAPACITY, fields->count * 2);
    http_field *items = arena_alloc(arena, fields->capacity * sizeof *items);
    if (fields->count > 0)
        memcpy(items, fields->items, fields->count * sizeof *items);
    fields->items = items;
}

void http_fields_append(http_fields *fields, memory_arena *arena, http_field field) {
    if (fields->count >= fields->capacity)
        fields_grow(fields, arena);
    if (!field.value.data)
        field.value = SPAN("");
    fields->items[fields->count++] = field;
}

void http_fields_add(http_fields *fields, memory_arena *arena, http_name id, span value) {
    http_fields_append(fields, arena, (http_field){id, http_name_text(id), value});
}

void http_fields_add_named(http_fields *fields, memory_arena *arena, span name, span value) {
    http_fields_append(fields, arena, (http_field){http_name_of(name), name, value});
}

void http_fields_set(http_fields *fields, memory_arena *arena, http_name id, span value) {
    http_fields_remove(fields, id);
    http_fields_add(fields, arena, id, value);
}

void http_fields_remove(http_fields *fields, http_name id) {
    size_t kept = 0;
    for (size_t i = 0; i < fields->count; i++)
        if (fields->items[i].id != id)
            fields->items[kept++] = fields->items[i];
    fields->count = kept;
}

void http_fields_remove_named(http_fields *fields, span name) {
    size_t kept = 0;
    for (size_t i = 0; i < fields->count; i++)
        if (!span_equal_nocase(fields->items[i].name, name))
            fields->items[kept++] = fields->items[i];
    fields->count = kept;
}

bool http_name_is_hop_by_hop(http_name id) {
    return id == HTTP_CONNECTION || id == HTTP_KEEP_ALIVE || id == HTTP_PROXY_CONNECTION ||
           id == HTTP_TE || id == HTTP_TRANSFER_ENCODING || id == HTTP_UPGRADE;
}

/* Gives the fields that a Connection value names the id of a hop-by-hop field. Host is exempt: a
 * request cannot be routed without it. */
static void mark_connection_options(http_fields *fields, span options, size_t *count) {
    for (span name; *count < MOST_CONNECTION_OPTIONS && http_list_next(&options, &name); ++*count)
        for (http_field *field = fields->items; field < fields->items + fields->count; field++)
            if (field->name.size == name.size && field->id != HTTP_CONNECTION &&
                field->id != HTTP_HOST && span_equal_nocase(field->name, name))
                field->id = HTTP_KEEP_ALIVE;
}

void http_fields_remove_hop_by_hop(http_fields *fields) {
    size_t option_count = 0;
    for (size_t i = 0; i < fields->count; i++)
        if (fields->items[i].id == HTTP_CONNECTION)
            mark_connection_options(fields, fields->items[i].value, &option_count);
    size_t kept = 0;
    for (size_t i = 0; i < fields->count; i++)
        if (!http_name_is_hop_by_hop(fields->items[i].id))
            fields->items[kept++] = fields->items[i];
    fields->count = kept;
}

bool http_fields_have_token(const http_fields *fields, http_name id, span token) {
    for (size_t i = 0; i < fields->count; i++) {
        if (fields->items[i].id != id)
            continue;
        for (span rest = fields->items[i].value, element; http_list_next(&rest, &element);)
            if (span_equal_nocase(element, token))
                return true;
    }
    return false;
}

http_fields http_fields_copy(const http_fields *fields, memory_arena *arena) {
    http_fields copy = {.count = fields->count, .capacity = fields->count + 4};
    copy.items = arena_alloc(arena, copy.capacity * sizeof(http_field));
    for (size_t i = 0; i < fields->count; i++) {
        const http_field *field = &fields->items[i];
        copy.items[i] = (http_field){field->id, arena_copy(arena, field->name),
                                     arena_copy(arena, field->value)};
    }
    return copy;
}

http_head http_head_copy(const http_head *head, memory_arena *arena) {
    http_head copy = *head;
    copy.method = arena_copy(arena, head->method);
    copy.target = arena_copy(arena, head->target);
    copy.reason = arena_copy(arena, head->reason);
    copy.fields = http_fields_copy(&head->fields, arena);
    return copy;
}

bool http_list_next(span *rest, span *element) {
    while (rest->size > 0) {
        size_t end = 0;
        for (bool quoted = false; end < rest->size && (quoted || rest->data[end] != ','); end++) {
            if (quoted && rest->data[end] == '\\')
                end++;
            else if (rest->data[end] == '"')
                quoted = !quoted;
        }
        *element = span_trim(span_first(*rest, end));
        *rest = span_after(*rest, end + 1);
        if (element->size > 0)
            return true;
    }
    return false;
}

bool http_is_token(span text) {
    for (size_t i = 0; i < text.size; i++) {
        char c = ascii_lower(text.data[i]);
        if (!(c >= 'a' && c <= 'z') && c != '-' && !ascii_is_digit(c) &&
            !span_has(SPAN("!#$%&'*+.^_`|~"), c))
            return false;
    }
    return text.size > 0;
}

bool http_is_field_value(span text) {
    for (size_t i = 0; i < text.size; i++) {
        uint8_t c = (uint8_t)text.data[i];
        if ((c < ' ' && c != '\t') || c == 0x7f)
            return false;
    }
    return true;
}

bool http_is_target(span text) {
    for (size_t i = 0; i < text.size; i++) {
        uint8_t c = (uint8_t)text.data[i];
        if (c <= ' ' || c == 0x7f || c == '#')
            return false;
    }
    return text.size > 0;
}

bool http_method_is_safe(span method) {
    return span_equal(method, SPAN("GET")) || span_equal(method, SPAN("HEAD")) ||
           span_equal(method, SPAN("OPTIONS")) || span_equal(method, SPAN("TRACE"));
}

bool http_method_is_idempotent(span method) {
    return http_method_is_safe(method) || span_equal(method, SPAN("PUT")) ||
           span_equal(method, SPAN("DELETE"));
}

bool http_status_allows_body(unsigned status) {
    return status >= 200 && status != 204 && status != 304;
}

span http_status_reason(unsigned status) {
    static const struct {
        unsigned status;
        span reason;
    } reasons[] = {
        {200, SPAN_INIT("OK")},
        {100, SPAN_INIT("Continue")},
        {101, SPAN_INIT("Switching Protocols")},
        {103, SPAN_INIT("Early Hints")},
        {201, SPAN_INIT("Created")},
        {202, SPAN_INIT("Accepted")},
        {203, SPAN_INIT("Non-Authoritative Information")},
        {204, SPAN_INIT("No Content")},
        {206, SPAN_INIT("Partial Content")},
        {301, SPAN_INIT("Moved Permanently")},
        {302, SPAN_INIT("Found")},
        {303, SPAN_INIT("See Other")},
        {304, SPAN_INIT("Not Modified")},
        {307, SPAN_INIT("Temporary Redirect")},
        {308, SPAN_INIT("Permanent Redirect")},
        {400, SPAN_INIT("Bad Request")},
        {401, SPAN_INIT("Unauthorized")},
        {403, SPAN_INIT("Forbidden")},
        {404, SPAN_INIT("Not Found")},
        {405, SPAN_INIT("Method Not Allowed")},
        {408, SPAN_INIT("Request Timeout")},
        {410, SPAN_INIT("Gone")},
        {411, SPAN_INIT("Length Required")},
        {412, SPAN_INIT("Precondition Failed")},
        {413, SPAN_INIT("Content Too Large")},
        {414, SPAN_INIT("URI Too Long")},
        {416, SPAN_INIT("Range Not Satisfiable")},
        {417, SPAN_INIT("Expectation Failed")},
        {421, SPAN_INIT("Misdirected Request")},
        {426, SPAN_INIT("Upgrade Required")},
        {429, SPAN_INIT("Too Many Requests")},
        {431, SPAN_INIT("Request Header Fields Too Large")},
        {500, SPAN_INIT("Internal Server Error")},
        {501, SPAN_INIT("Not Implemented")},
        {502, SPAN_INIT("Bad Gateway")},
        {503, SPAN_INIT("Service Unavailable")},
        {504, SPAN_INIT("Gateway Timeout")},
        {505, SPAN_INIT("HTTP Version Not Supported")},
        {507, SPAN_INIT("Insufficient Storage")},
        {508, SPAN_INIT("Loop Detected")},
    };
    for (size_t i = 0; i < COUNT_OF(reasons); i++)
        if (reasons[i].status == status)
            return reasons[i].reason;
    return SPAN("");
}

span http_version_name(http_version version) {
    static const span names[] = {[HTTP_1_1] = SPAN_INIT("HTTP/1.1"),
                                 [HTTP_1_0] = SPAN_INIT("HTTP/1.0"),
                                 [HTTP_2] = SPAN_INIT("HTTP/2.0"),
                                 [HTTP_3] = SPAN_INIT("HTTP/3.0")};
    return names[version];
}
