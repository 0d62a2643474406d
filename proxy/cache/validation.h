/* Conditional requests, from the client and to the origin (RFC 9111 §4.3, RFC 9110 §13). No I/O. */
#pragma once

#include "base/http/http_message.h"

/* Whether the request's If-None-Match or If-Modified-Since asks for a 304 in place of `stored`. */
bool validation_is_not_modified(const http_fields *req_fields, const http_head *stored,
                                int64_t modified_s, int64_t now_ms);

/* Whether If-Range, if there is one, lets the Range apply. */
bool validation_allows_range(const http_fields *req_fields, const http_fields *stored);

/* The same for a response that is not stored, whose only date is its Last-Modified. */
bool validation_client_has(const http_fields *req_fields, const http_head *response,
                           int64_t now_ms);

/* Turns a head into its 304. */
void validation_make_not_modified(http_head *head);

/* Removes the digests of a message's own bytes, for a head that is sent with other bytes. */
void validation_remove_content_digests(http_fields *fields);

/* The same, and also what says how to read the bytes, for a head that is sent with none of them. */
void validation_remove_content_fields(http_fields *fields);

/* Puts the validators of `stored` in place of the client's. With none, it changes nothing and
 * returns false. */
bool validation_add_conditions(http_fields *req_fields, memory_arena *arena,
                               const http_fields *stored);

typedef enum validation_verdict {
    VALIDATION_CONFIRMED, /* the stored body is current */
    VALIDATION_MISTAKEN,  /* a 304, but about another body: it answers nothing */
    VALIDATION_OTHER,     /* an answer in its own right */
} validation_verdict;

/* Judges the answer to a request from validation_add_conditions. `stored` has its body's length. */
validation_verdict validation_judge(const http_head *stored, const http_head *response,
                                    bool is_head);

/* The stored fields as a confirming answer updates them (RFC 9111 §3.2), except that Vary only
 * ever gains names. The text is not copied. */
http_fields validation_update(memory_arena *arena, const http_fields *stored,
                              const http_fields *response);

/* The ETag if it is strong; otherwise empty. */
span validation_strong_tag(const http_fields *fields);
