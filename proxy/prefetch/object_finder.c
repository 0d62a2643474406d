#include "proxy/prefetch/object_finder.h"

#include "proxy/prefetch/html_reference.h"

/* What `<link rel=preload>` can load. Browsers ignore any other `as`. */
static const struct {
    const char *as;
    embedded_object object;
} preloads[] = {
    {"image", {.kind = OBJECT_IMAGE, .destination = "image"}},
    {"script", {.kind = OBJECT_SCRIPT, .destination = "script"}},
    {"style", {.kind = OBJECT_STYLE, .destination = "style"}},
    {"font", {.kind = OBJECT_PRELOAD, .destination = "font"}},
    {"fetch", {.kind = OBJECT_PRELOAD, .destination = "empty"}},
    {"track", {.kind = OBJECT_PRELOAD, .destination = "track"}},
};

static const span nothing = {NULL, 0};

static bool has(const html_tag *tag, html_attribute name) {
    return tag->attributes[name].data != NULL;
}

static bool is(const html_tag *tag, html_attribute name, const char *value) {
    return has(tag, name) && span_equal_nocase(span_trim(tag->attributes[name]), span_of(value));
}

/* Takes the next run of bytes between white space; empty at the end. */
static span take_word(span *rest) {
    *rest = span_trim(*rest);
    size_t size = 0;
    while (size < rest->size && (uint8_t)rest->data[size] > ' ')
        size++;
    span word = span_first(*rest, size);
    *rest = span_after(*rest, size + 1);
    return word;
}

static bool has_relation(const html_tag *tag, span relation) {
    for (span rest = tag->attributes[HTML_REL]; rest.size > 0;)
        if (span_equal_nocase(take_word(&rest), relation))
            return true;
    return false;
}

/* Picks from a `srcset` the image for a 1x screen (HTML Standard §4.8.4.3.10). Picks none if the
 * set gives widths, since the choice then depends on the layout. */
static span choose_from_set(span set, span fallback) {
    while (set.size > 0) {
        span url = take_word(&set), descriptor = SPAN("");
        if (span_ends_with(url, SPAN(",")))
            url.size--;
        else
            descriptor = span_trim(span_cut(&set, ','));
        if (span_has(descriptor, 'w'))
            return nothing;
        if (url.size > 0 && (descriptor.size == 0 || span_equal(descriptor, SPAN("1x"))))
            return url;
    }
    return fallback;
}

/* Each of the next three gives the URL that the tag loads, as written, and describes the object. */

static span read_image(const object_finder *finder, const html_tag *tag, embedded_object *found) {
    if (is(tag, HTML_LOADING, "lazy") || finder->picture_has_source)
        return nothing;
    *found = (embedded_object){.kind = OBJECT_IMAGE, .destination = "image"};
    return choose_from_set(tag->attributes[HTML_SRCSET], tag->attributes[HTML_SRC]);
}

static span read_script(const html_tag *tag, embedded_object *found) {
    bool is_module = is(tag, HTML_TYPE, "module");
    bool is_classic = tag->attributes[HTML_TYPE].size == 0 ||
                      is(tag, HTML_TYPE, "text/javascript") ||
                      is(tag, HTML_TYPE, "application/javascript") ||
                      is(tag, HTML_TYPE, "application/x-javascript");
    if (!is_module && (!is_classic || has(tag, HTML_NOMODULE)))
        return nothing;
    *found =
        (embedded_object){.kind = OBJECT_SCRIPT, .destination = "script", .is_cors = is_module};
    return tag->attributes[HTML_SRC];
}

static span read_link(const html_tag *tag, embedded_object *found) {
    span href = tag->attributes[HTML_HREF];
    if (has_relation(tag, SPAN("stylesheet"))) {
        *found = (embedded_object){.kind = OBJECT_STYLE, .destination = "style"};
        bool is_css = tag->attributes[HTML_TYPE].size == 0 || is(tag, HTML_TYPE, "text/css");
        return is_css && !has(tag, HTML_DISABLED) ? href : nothing;
    }
    if (has_relation(tag, SPAN("modulepreload"))) {
        *found = (embedded_object){.kind = OBJECT_SCRIPT, .destination = "script", .is_cors = true};
        return href;
    }
    /* A style sheet loads whatever its media; a preload only if the screen suits it. */
    if (!has_relation(tag, SPAN("preload")) || span_has(tag->attributes[HTML_MEDIA], '('))
        return nothing;
    for (size_t i = 0; i < COUNT_OF(preloads); i++) {
        if (is(tag, HTML_AS, preloads[i].as)) {
            *found = preloads[i].object;
            return choose_from_set(tag->attributes[HTML_IMAGESRCSET], href);
        }
    }
    return nothing;
}

static bool resolve(object_finder *finder, span written, span *target) {
    span reference;
    arena_free(&finder->scratch);
    finder->scratch = (memory_arena){0};
    return html_references_decode(&finder->scratch, written, &reference) &&
           object_url_resolve(&finder->scratch, &finder->origin, finder->base, reference, target);
}

/* Only the first `<base>` counts. One that cannot be read is taken to name another origin. */
static void read_base(object_finder *finder, const html_tag *tag) {
    if (finder->has_base || !has(tag, HTML_HREF))
        return;
    span target;
    bool is_own = !tag->is_cut && resolve(finder, tag->attributes[HTML_HREF], &target);
    finder->base = is_own ? arena_copy(&finder->base_arena, target) : SPAN("");
    finder->has_base = true;
}

static span read_tag(object_finder *finder, const html_tag *tag, embedded_object *found) {
    if (tag->element == HTML_TEMPLATE && !tag->is_end)
        finder->template_depth++;
    else if (tag->element == HTML_TEMPLATE && finder->template_depth > 0)
        finder->template_depth--;
    if (finder->template_depth > 0)
        return nothing;

    /* An end tag has no attributes, so it loads nothing. */
    switch (tag->element) {
    case HTML_IMG:
        return read_image(finder, tag, found);
    case HTML_SCRIPT:
        return read_script(tag, found);
    case HTML_LINK:
        return read_link(tag, found);
    case HTML_BASE:
        read_base(finder, tag);
        break;
    case HTML_PICTURE:
        finder->in_picture = !tag->is_end;
        finder->picture_has_source = false;
        break;
    case HTML_SOURCE:
        finder->picture_has_source = finder->in_picture;
        break;
    default:
        break;
    }
    return nothing;
}

void object_finder_start(object_finder *finder, const page_origin *origin, span page_target,
                         bool is_xml) {
    *finder = (object_finder){.origin = *origin, .page_target = page_target, .base = page_target};
    html_tokenizer_start(&finder->tokenizer, is_xml);
}

void object_finder_free(object_finder *finder) {
    arena_free(&finder->base_arena);
    arena_free(&finder->scratch);
}

bool object_finder_next(object_finder *finder, span *input, embedded_object *found) {
    const html_tag *tag;
    while ((tag = html_tokenizer_next(&finder->tokenizer, input))) {
        span written = read_tag(finder, tag, found);
        if (tag->is_cut || span_trim(written).size == 0 ||
            ++finder->url_count > OBJECT_FINDER_MOST_URLS)
            continue;
        /* `src="#"` is the page itself, and a placeholder far more often than an object. */
        if (resolve(finder, written, &found->target) &&
            !span_equal(found->target, finder->page_target)) {
            found->is_cors |= has(tag, HTML_CROSSORIGIN);
            return true;
        }
    }
    return false;
}
