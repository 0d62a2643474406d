/* The step that answers with a fixed reply from the config. */
#pragma once

#include "proxy/message/header_edits.h"
#include "proxy/message/page_file.h"
#include "proxy/message/step.h"

typedef struct respond_options {
    bool is_given;
    uint64_t status;
    text_template body;
    page_file file;
    const char *content_type;

    /* Set by respond_prepare. */
    span type;
    template_place place;
} respond_options;

extern const option_table respond_option_table;

/* Settles the type, and so how the body's variables are escaped. `edits` are the route's response
 * headers, which may set Content-Type. */
void respond_prepare(respond_options *options, const header_edits *edits);

extern const step respond_step;
