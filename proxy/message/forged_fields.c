#include "proxy/message/forged_fields.h"

static bool is_identity_name(http_name id) {
    return id == HTTP_X_FORWARDED_FOR || id == HTTP_X_FORWARDED_PROTO ||
           id == HTTP_X_FORWARDED_HOST || id == HTTP_FORWARDED || id == HTTP_CLIENT_CERT ||
           id == HTTP_CLIENT_CERT_CHAIN || id == HTTP_TLSFARM_SESSION;
}

bool field_is_forged(const http_field *field) {
    if (field->id != HTTP_OTHER)
        return is_identity_name(field->id);

    /* CGI and similar interfaces turn Client_Cert and Client.Cert into the same variable as
     * Client-Cert. */
    char spelt[sizeof "X-Forwarded-Proto"];
    if (field->name.size >= sizeof spelt ||
        !(span_has(field->name, '_') || span_has(field->name, '.')))
        return false;
    for (size_t i = 0; i < field->name.size; i++)
        spelt[i] =
            (char)(field->name.data[i] == '_' || field->name.data[i] == '.' ? '-'
                                                                            : field->name.data[i]);
    return is_identity_name(http_name_of(span_make(spelt, field->name.size)));
}

void forged_fields_remove(http_fields *fields) {
    size_t kept = 0;
    for (size_t i = 0; i < fields->count; i++)
        if (!field_is_forged(&fields->items[i]))
            fields->items[kept++] = fields->items[i];
    fields->count = kept;
}
