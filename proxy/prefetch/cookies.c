#include "proxy/prefetch/cookies.h"

#include "base/http/http_date.h"

/* More than browsers keep for a host. A longer list is taken as it stands. */
enum { JAR_SIZE = 256 };

typedef struct jar {
    span pairs[JAR_SIZE]; /* `name=value`, or empty */
    size_t count;
} jar;

static span name_of(span pair) {
    return span_trim(span_cut(&pair, '='));
}

static bool jar_fill(jar *cookies, const http_fields *fields) {
    cookies->count = 0;
    for (size_t i = 0; i < fields->count; i++) {
        if (fields->items[i].id != HTTP_COOKIE)
            continue;
        for (span rest = fields->items[i].value; rest.size > 0;) {
            if (cookies->count == JAR_SIZE)
                return false;
            cookies->pairs[cookies->count++] = span_trim(span_cut(&rest, ';'));
        }
    }
    return true;
}

static span jar_text(const jar *cookies, memory_arena *arena) {
    size_t room = 1, size = 0;
    for (size_t i = 0; i < cookies->count; i++)
        room += cookies->pairs[i].size + 2;
    char *text = arena_alloc(arena, room);
    for (size_t i = 0; i < cookies->count; i++) {
        span pair = cookies->pairs[i];
        if (pair.size == 0)
            continue;
        if (size > 0) {
            text[size++] = ';';
            text[size++] = ' ';
        }
        memcpy(text + size, pair.data, pair.size);
        size += pair.size;
    }
    return span_make(text, size);
}

/* An empty `pair` removes the cookie. */
static void jar_set(jar *cookies, span name, span pair) {
    size_t place = 0;
    while (place < cookies->count && !span_equal(name_of(cookies->pairs[place]), name))
        place++;
    if (place == JAR_SIZE)
        return;
    cookies->pairs[place] = pair;
    cookies->count = MAX(cookies->count, place + 1);
}

/* RFC 6265 §5.1.3 */
static bool domain_matches(span host, span domain) {
    if (span_starts_with(domain, SPAN(".")))
        domain = span_after(domain, 1);
    if (domain.size == 0 || span_equal_nocase(host, domain))
        return true;
    return host.size > domain.size && host.data[host.size - domain.size - 1] == '.' &&
           span_equal_nocase(span_after(host, host.size - domain.size), domain);
}

/* This and path_matches follow RFC 6265 §5.1.4. */
static span default_path(span target) {
    span path = span_cut(&target, '?');
    while (path.size > 0 && path.data[path.size - 1] != '/')
        path.size--;
    return path.size > 1 ? span_first(path, path.size - 1) : SPAN("/");
}

static bool path_matches(span target, span scope) {
    span path = span_cut(&target, '?');
    return span_starts_with(path, scope) &&
           (path.size == scope.size || span_ends_with(scope, SPAN("/")) ||
            path.data[scope.size] == '/');
}

typedef struct set_cookie {
    span pair, path, domain;
    bool is_secure, is_expired;
} set_cookie;

/* RFC 6265 §5.2 */
static set_cookie set_cookie_parse(span line, int64_t now_s) {
    set_cookie cookie = {.pair = span_trim(span_cut(&line, ';'))};
    bool has_max_age = false;
    while (line.size > 0) {
        span value = span_cut(&line, ';'), name = span_trim(span_cut(&value, '='));
        value = span_trim(value);
        uint64_t age_s;
        int64_t expires_s;
        if (span_equal_nocase(name, SPAN("Path"))) {
            cookie.path = value;
        } else if (span_equal_nocase(name, SPAN("Domain"))) {
            cookie.domain = value;
        } else if (span_equal_nocase(name, SPAN("Secure"))) {
            cookie.is_secure = true;
        } else if (span_equal_nocase(name, SPAN("Max-Age"))) {
            has_max_age = true;
            cookie.is_expired =
                span_starts_with(value, SPAN("-")) || (span_to_u64(value, &age_s) && age_s == 0);
        } else if (span_equal_nocase(name, SPAN("Expires")) && !has_max_age) {
            cookie.is_expired = http_date_parse(value, now_s, &expires_s) && expires_s <= now_s;
        }
    }
    return cookie;
}

static span cookies_as_sent(memory_arena *arena, const http_fields *fields) {
    return http_fields_joined(fields, arena, http_name_text(HTTP_COOKIE));
}

span cookies_predict(memory_arena *arena, const request *page, const http_fields *page_reply,
                     span target, int64_t now_s) {
    jar cookies;
    if (!http_fields_find(page_reply, HTTP_SET_COOKIE) || !jar_fill(&cookies, &page->head.fields))
        return cookies_as_sent(arena, &page->head.fields);
    for (size_t i = 0; i < page_reply->count; i++) {
        if (page_reply->items[i].id != HTTP_SET_COOKIE)
            continue;
        set_cookie cookie = set_cookie_parse(page_reply->items[i].value, now_s);
        if (!domain_matches(page->host, cookie.domain) || (cookie.is_secure && !page->is_https))
            continue;
        if (!span_starts_with(cookie.path, SPAN("/")))
            cookie.path = default_path(page->head.target);
        bool is_sent = !cookie.is_expired && path_matches(target, cookie.path);
        jar_set(&cookies, name_of(cookie.pair), is_sent ? cookie.pair : SPAN(""));
    }
    return jar_text(&cookies, arena);
}

static bool name_is_before(span a, span b) {
    int order = memcmp(a.data, b.data, MIN(a.size, b.size));
    return order < 0 || (order == 0 && a.size < b.size);
}

span cookies_canonical(memory_arena *arena, const http_fields *fields) {
    jar cookies;
    if (!jar_fill(&cookies, fields))
        return cookies_as_sent(arena, fields);
    /* A stable sort: among cookies of one name, the order decides which the origin takes. */
    span names[JAR_SIZE];
    for (size_t i = 0; i < cookies.count; i++) {
        span pair = cookies.pairs[i], name = name_of(pair);
        size_t place = i;
        for (; place > 0 && name_is_before(name, names[place - 1]); place--) {
            names[place] = names[place - 1];
            cookies.pairs[place] = cookies.pairs[place - 1];
        }
        names[place] = name;
        cookies.pairs[place] = pair;
    }
    return jar_text(&cookies, arena);
}
