/* The header names that the code asks for, so that finding one compares a number; and some that
 * most replies carry, since HTTP/2 sends a known name without copying it. */
#pragma once

#include "base/core/span.h"

#define HTTP_NAMES(X)                                                                              \
    X(HTTP_ACCEPT, "Accept")                                                                       \
    X(HTTP_ACCEPT_ENCODING, "Accept-Encoding")                                                     \
    X(HTTP_ACCEPT_LANGUAGE, "Accept-Language")                                                     \
    X(HTTP_ACCEPT_RANGES, "Accept-Ranges")                                                         \
    X(HTTP_AGE, "Age")                                                                             \
    X(HTTP_AUTHORIZATION, "Authorization")                                                         \
    X(HTTP_CACHE_CONTROL, "Cache-Control")                                                         \
    X(HTTP_CACHE_STATUS, "Cache-Status")                                                           \
    X(HTTP_CACHE_TAG, "Cache-Tag")                                                                 \
    X(HTTP_CDN_CACHE_CONTROL, "CDN-Cache-Control")                                                 \
    X(HTTP_CLIENT_CERT, "Client-Cert")                                                             \
    X(HTTP_CLIENT_CERT_CHAIN, "Client-Cert-Chain")                                                 \
    X(HTTP_CONNECTION, "Connection")                                                               \
    X(HTTP_CONTENT_ENCODING, "Content-Encoding")                                                   \
    X(HTTP_CONTENT_LENGTH, "Content-Length")                                                       \
    X(HTTP_CONTENT_LOCATION, "Content-Location")                                                   \
    X(HTTP_CONTENT_RANGE, "Content-Range")                                                         \
    X(HTTP_CONTENT_TYPE, "Content-Type")                                                           \
    X(HTTP_COOKIE, "Cookie")                                                                       \
    X(HTTP_DATE, "Date")                                                                           \
    X(HTTP_ETAG, "ETag")                                                                           \
    X(HTTP_EXPECT, "Expect")                                                                       \
    X(HTTP_EXPIRES, "Expires")                                                                     \
    X(HTTP_FORWARDED, "Forwarded")                                                                 \
    X(HTTP_HOST, "Host")                                                                           \
    X(HTTP_IF_MATCH, "If-Match")                                                                   \
    X(HTTP_IF_MODIFIED_SINCE, "If-Modified-Since")                                                 \
    X(HTTP_IF_NONE_MATCH, "If-None-Match")                                                         \
    X(HTTP_IF_RANGE, "If-Range")                                                                   \
    X(HTTP_IF_UNMODIFIED_SINCE, "If-Unmodified-Since")                                             \
    X(HTTP_KEEP_ALIVE, "Keep-Alive")                                                               \
    X(HTTP_LAST_MODIFIED, "Last-Modified")                                                         \
    X(HTTP_LOCATION, "Location")                                                                   \
    X(HTTP_PRAGMA, "Pragma")                                                                       \
    X(HTTP_PROXY_AUTHENTICATE, "Proxy-Authenticate")                                               \
    X(HTTP_PROXY_AUTHORIZATION, "Proxy-Authorization")                                             \
    X(HTTP_PROXY_CONNECTION, "Proxy-Connection")                                                   \
    X(HTTP_PROXY_STATUS, "Proxy-Status")                                                           \
    X(HTTP_RANGE, "Range")                                                                         \
    X(HTTP_REFERER, "Referer")                                                                     \
    X(HTTP_SET_COOKIE, "Set-Cookie")                                                               \
    X(HTTP_STRICT_TRANSPORT_SECURITY, "Strict-Transport-Security")                                 \
    X(HTTP_SURROGATE_KEY, "Surrogate-Key")                                                         \
    X(HTTP_TE, "TE")                                                                               \
    X(HTTP_TLSFARM_SESSION, "Tlsfarm-Session")                                                     \
    X(HTTP_TRAILER, "Trailer")                                                                     \
    X(HTTP_TRANSFER_ENCODING, "Transfer-Encoding")                                                 \
    X(HTTP_UPGRADE, "Upgrade")                                                                     \
    X(HTTP_USER_AGENT, "User-Agent")                                                               \
    X(HTTP_VARY, "Vary")                                                                           \
    X(HTTP_VIA, "Via")                                                                             \
    X(HTTP_X_FORWARDED_FOR, "X-Forwarded-For")                                                     \
    X(HTTP_X_FORWARDED_HOST, "X-Forwarded-Host")                                                   \
    X(HTTP_X_FORWARDED_PROTO, "X-Forwarded-Proto")                                                 \
    X(HTTP_X_REAL_IP, "X-Real-IP")

#define HTTP_NAME_ENUMERATOR(id, text) id,
typedef enum http_name { HTTP_OTHER, HTTP_NAMES(HTTP_NAME_ENUMERATOR) HTTP_NAME_COUNT } http_name;

/* In any case; HTTP_OTHER for a name that is not listed. */
http_name http_name_of(span text);
span http_name_text(http_name id);

/* As HTTP/2 writes it. */
span http_name_lower(http_name id);
