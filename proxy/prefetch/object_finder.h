/* Reads a page as it streams and reports the objects that a browser is sure to load with it, from
 * the page's own origin. The reports do not depend on how the input is split. No I/O. */
#pragma once

#include "proxy/prefetch/html_tokenizer.h"
#include "proxy/prefetch/object_url.h"
#include "proxy/prefetch/options.h"

typedef struct embedded_object {
    object_kind kind;
    const char *destination; /* as Sec-Fetch-Dest names it */
    bool is_cors;
    span target;
} embedded_object;

/* URLs after this many are ignored, which bounds the work that a page can cause. */
enum { OBJECT_FINDER_MOST_URLS = 2048 };

typedef struct object_finder {
    html_tokenizer tokenizer;
    page_origin origin;
    span page_target, base;
    memory_arena base_arena, scratch;
    size_t template_depth, url_count;
    bool has_base, in_picture, picture_has_source;
} object_finder;

/* The origin's host and `page_target` are not copied. */
void object_finder_start(object_finder *finder, const page_origin *origin, span page_target,
                         bool is_xml);
void object_finder_free(object_finder *finder);

/* Consumes `*input` up to the next object, whose target is valid until the next call. False once
 * the input is used up. */
MUST_USE bool object_finder_next(object_finder *finder, span *input, embedded_object *found);
