/* Finds the tags that bear on what a browser loads, in HTML that may be split at any byte. It
 * follows the tokenizer of the HTML Standard (§13.2.5), with scripting on, and builds no tree. Time
 * is linear in the input and memory is fixed. No I/O. */
#pragma once

#include "base/core/span.h"

typedef enum html_element {
    HTML_OTHER,
    HTML_BASE,
    HTML_IMG,
    HTML_LINK,
    HTML_PICTURE,
    HTML_SOURCE,
    HTML_SVG,
    HTML_TEMPLATE,
    /* From here on, the content is text. */
    HTML_SCRIPT,
    HTML_IFRAME,
    HTML_NOEMBED,
    HTML_NOFRAMES,
    HTML_NOSCRIPT,
    HTML_PLAINTEXT,
    HTML_STYLE,
    HTML_TEXTAREA,
    HTML_TITLE,
    HTML_XMP,
    HTML_ELEMENT_COUNT,
} html_element;

typedef enum html_attribute {
    HTML_IGNORED,
    HTML_AS,
    HTML_CROSSORIGIN,
    HTML_DISABLED,
    HTML_HREF,
    HTML_IMAGESRCSET,
    HTML_LOADING,
    HTML_MEDIA,
    HTML_NOMODULE,
    HTML_REL,
    HTML_SRC,
    HTML_SRCSET,
    HTML_TYPE,
    HTML_ATTRIBUTE_COUNT,
} html_attribute;

enum { HTML_NAME_BYTES = 12, HTML_VALUE_BYTES = 4096 };

typedef struct html_tag {
    html_element element;
    bool is_end;
    bool is_cut; /* its values came to more than HTML_VALUE_BYTES, and are not whole */

    /* Of base, img, link and script, as written; `data` is NULL for one that is absent. */
    span attributes[HTML_ATTRIBUTE_COUNT];
} html_tag;

/* Its fields are its own. It points into itself, so it cannot be moved. */
typedef struct html_tokenizer {
    uint8_t state, script_escape, dashes;
    char quote;
    bool is_xml, keeps_attributes, is_complete;
    size_t svg_depth;
    html_element text_element;
    html_attribute attribute;
    html_tag tag;
    size_t name_size, values_size;
    uint32_t sizes_by_initial[26]; /* a bit for each length that a listed element's name has */
    char name[HTML_NAME_BYTES];
    char values[HTML_VALUE_BYTES];
} html_tokenizer;

/* In XML any element can close itself, as `<script/>` does. */
void html_tokenizer_start(html_tokenizer *tokenizer, bool is_xml);

/* Consumes `*input` up to the end of the next tag of a listed element, and returns that tag, which
 * is valid until the next call. NULL once the input is used up. */
const html_tag *html_tokenizer_next(html_tokenizer *tokenizer, span *input);
