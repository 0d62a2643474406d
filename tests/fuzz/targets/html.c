/* Pages as prefetch reads them. A digit picks the coding, and XML or HTML; the rest is the body.
 * The objects that are found must not depend on how it is split. */
#include "proxy/prefetch/object_finder.h"
#include "proxy/prefetch/page_decoder.h"
#include "tests/fuzz/fuzz.h"

/* A few bytes can inflate without end. */
static const size_t PAGE_MOST_BYTES = 32 * KIB;

typedef struct scan {
    object_finder finder;
    page_decoder *decoder; /* NULL for a plain page */
    size_t room;
    buffer objects;
} scan;

static void scan_text(scan *self, span text) {
    text = span_first(text, self->room);
    self->room -= text.size;
    for (embedded_object found; object_finder_next(&self->finder, &text, &found);) {
        ASSERT(http_is_target(found.target) && found.target.data[0] == '/');
        buffer_printf(&self->objects, "%d %s %d %.*s\n", found.kind, found.destination,
                      found.is_cors, SPAN_ARG(found.target));
    }
    ASSERT(text.size == 0);
}

/* False once the stream has proved damaged. */
static bool scan_bytes(scan *self, span bytes) {
    if (!self->decoder) {
        scan_text(self, bytes);
        return true;
    }
    decode_status status = DECODE_MORE;
    for (span text; self->room > 0 &&
                    (status = page_decoder_next(self->decoder, &bytes, &text)) == DECODE_PIECE;)
        scan_text(self, text);
    return status != DECODE_FAILED;
}

static span find_objects(memory_arena *arena, unsigned form, span page, bool is_split,
                         bool *is_sound) {
    static const page_origin origin = {.is_tls = true, .host = SPAN_INIT("a.test")};
    page_coding coding = form % PAGE_UNREADABLE;
    scan self = {.decoder = coding == PAGE_PLAIN ? NULL : page_decoder_create(coding),
                 .room = PAGE_MOST_BYTES};
    object_finder_start(&self.finder, &origin, SPAN("/b/c.html?d"), form / PAGE_UNREADABLE % 2);
    *is_sound = is_split || scan_bytes(&self, page);
    while (is_split && *is_sound && page.size > 0)
        *is_sound = scan_bytes(&self, fuzz_piece(arena, &page));

    span objects = arena_copy(arena, buffer_span(&self.objects));
    buffer_free(&self.objects);
    object_finder_free(&self.finder);
    if (self.decoder)
        page_decoder_destroy(self.decoder);
    return objects;
}

static void run(memory_arena *arena, span input) {
    unsigned form = fuzz_digit(&input);
    bool whole_is_sound, split_is_sound;
    span whole = find_objects(arena, form, input, false, &whole_is_sound);
    span split = find_objects(arena, form, input, true, &split_is_sound);

    /* How much comes out before damage is up to the library. */
    if (whole_is_sound && split_is_sound)
        ASSERT(span_equal(whole, split));
    else
        ASSERT(span_starts_with(whole, split) || span_starts_with(split, whole));
}

const fuzz_target fuzzed = {.run = run};
