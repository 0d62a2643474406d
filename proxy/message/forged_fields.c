#include "proxy/message/forged_fields.h"

/* CGI turns `Proxy` into HTTP_PROXY, which many HTTP libraries take for their own setting. The
 * others are here for their look-alikes. */
static const span own_names[] = {
    SPAN_INIT("proxy"),           SPAN_INIT("client-cert"), SPAN_INIT("client-cert-chain"),
    SPAN_INIT("tlsfarm-session"), SPAN_INIT("x-real-ip"),
};

/* What other proxies set, and so what applications and their frameworks believe. */
static const span proxy_names[] = {
    /* The client's address */
    SPAN_INIT("cf-connecting-ip"),
    SPAN_INIT("client-ip"),
    SPAN_INIT("fastly-client-ip"),
    SPAN_INIT("forwarded-for"),
    SPAN_INIT("true-client-ip"),
    SPAN_INIT("x-client-ip"),
    SPAN_INIT("x-cluster-client-ip"),
    SPAN_INIT("x-envoy-external-address"),
    SPAN_INIT("x-forwarded"),
    SPAN_INIT("x-original-forwarded-for"),
    SPAN_INIT("x-originating-ip"),
    SPAN_INIT("x-remote-addr"),
    SPAN_INIT("x-remote-ip"),
    /* The URL that it asked for */
    SPAN_INIT("front-end-https"),
    SPAN_INIT("x-original-host"),
    SPAN_INIT("x-original-url"),
    SPAN_INIT("x-rewrite-url"),
    SPAN_INIT("x-url-scheme"),
};

/* The same, for the client's user and certificate. */
static const span user_prefixes[] = {SPAN_INIT("x-ssl-client-"), SPAN_INIT("ssl-client-")};
static const span user_names[] = {SPAN_INIT("remote-user"), SPAN_INIT("x-client-cert"),
                                  SPAN_INIT("x-remote-user"), SPAN_INIT("x-ssl-cert")};

/* CGI and similar interfaces turn Client_Cert and Client.Cert into the same variable as
 * Client-Cert. */
static bool is_separator_look_alike(char c) {
    return c == '_' || c == '.';
}

static bool begins_like(span name, span known) {
    if (name.size < known.size)
        return false;
    for (size_t i = 0; i < known.size; i++)
        if (known.data[i] !=
            (is_separator_look_alike(name.data[i]) ? '-' : ascii_lower(name.data[i])))
            return false;
    return true;
}

static bool is_like_any(span name, const span *known, size_t count) {
    for (size_t i = 0; i < count; i++)
        if (name.size == known[i].size && begins_like(name, known[i]))
            return true;
    return false;
}

bool field_name_identifies_user(span name) {
    for (size_t i = 0; i < COUNT_OF(user_prefixes); i++)
        if (begins_like(name, user_prefixes[i]))
            return true;
    return is_like_any(name, user_names, COUNT_OF(user_names));
}

static bool is_set_by_proxies(span name) {
    return begins_like(name, SPAN("x-forwarded-")) || field_name_identifies_user(name) ||
           is_like_any(name, proxy_names, COUNT_OF(proxy_names));
}

static field_sender sender_of_unlisted(span name) {
    if (is_like_any(name, own_names, COUNT_OF(own_names)))
        return SENDER_THIS_PROXY;
    if (!is_set_by_proxies(name))
        return SENDER_ANYONE;
    /* A proxy replaces the true spelling, and passes on its client's look-alike unawares. */
    for (size_t i = 0; i < name.size; i++)
        if (is_separator_look_alike(name.data[i]))
            return SENDER_THIS_PROXY;
    return SENDER_TRUSTED_PROXY;
}

field_sender field_sender_of(const http_field *field) {
    switch (field->id) {
    case HTTP_CLIENT_CERT:
    case HTTP_CLIENT_CERT_CHAIN:
    case HTTP_FORWARDED:
    case HTTP_TLSFARM_SESSION:
    case HTTP_X_FORWARDED_FOR:
    case HTTP_X_FORWARDED_HOST:
    case HTTP_X_FORWARDED_PROTO:
    case HTTP_X_REAL_IP:
        return SENDER_THIS_PROXY;
    case HTTP_OTHER:
        return sender_of_unlisted(field->name);
    default:
        return SENDER_ANYONE;
    }
}

bool forged_fields_exist(const http_fields *fields) {
    for (size_t i = 0; i < fields->count; i++)
        if (field_is_forged(&fields->items[i]))
            return true;
    return false;
}

void forged_fields_remove(http_fields *fields, bool is_from_trusted_proxy) {
    size_t kept = 0;
    for (size_t i = 0; i < fields->count; i++) {
        field_sender sender = field_sender_of(&fields->items[i]);
        if (sender == SENDER_ANYONE || (sender == SENDER_TRUSTED_PROXY && is_from_trusted_proxy))
            fields->items[kept++] = fields->items[i];
    }
    fields->count = kept;
}

static char fold_character(char c) {
    c = ascii_lower(c);
    return (char)(ascii_is_digit(c) || (c >= 'a' && c <= 'z') ? c : '-');
}

bool field_names_cover(const field_names *names, span name) {
    for (size_t i = 0; i < names->count; i++) {
        span known = names->items[i];
        if (known.size != name.size)
            continue;
        size_t alike = 0;
        while (alike < name.size &&
               fold_character(name.data[alike]) == fold_character(known.data[alike]))
            alike++;
        if (alike == name.size)
            return true;
    }
    return false;
}

void field_names_remove(const field_names *names, http_fields *fields) {
    size_t kept = 0;
    for (size_t i = 0; i < fields->count; i++)
        if (!field_names_cover(names, fields->items[i].name))
            fields->items[kept++] = fields->items[i];
    fields->count = kept;
}
