/* The fields that tell an origin who the client is and how it came, which a client could forge.
 * No I/O. */
#pragma once

#include "base/http/http_message.h"

typedef enum field_sender {
    SENDER_ANYONE,
    SENDER_TRUSTED_PROXY, /* passes only from a source in `forwarded_for_from` */
    SENDER_THIS_PROXY,    /* never passes */
} field_sender;

/* Who may send a field of this name to an origin. Covers every spelling that an origin might
 * accept. */
field_sender field_sender_of(const http_field *field);

/* Whether it may not pass from an ordinary client. */
static inline bool field_is_forged(const http_field *field) {
    return field_sender_of(field) != SENDER_ANYONE;
}

/* Whether it is one in which a proxy names its client's user or certificate, such as Remote-User.
 */
bool field_name_identifies_user(span name);

bool forged_fields_exist(const http_fields *fields);
void forged_fields_remove(http_fields *fields, bool is_from_trusted_proxy);

/* Names that a config keeps from clients. */
typedef struct field_names {
    span *items;
    size_t count;
} field_names;

/* Whether an origin might take `name` for one of them: any case, and any punctuation for a hyphen.
 */
bool field_names_cover(const field_names *names, span name);
void field_names_remove(const field_names *names, http_fields *fields);
