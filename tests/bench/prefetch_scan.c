/* Prints how many MB a second the search for objects reads, for three kinds of page. */
#include "base/core/buffer.h"
#include "proxy/prefetch/object_finder.h"

#include <stdio.h>
#include <time.h>

#define PAGE_BYTES (256 * KIB)
#define PIECE_BYTES (16 * KIB)

enum { PAGES = 1000 };

/* Each page repeats its sample. */
static const struct {
    const char *name, *sample;
} kinds[] = {
    {"an article",
     "<section id=\"history\"><h2 class=\"heading\">History</h2>\n<p>The first harbour on the site "
     "was little more than a <a href=\"/wiki/Breakwater\" title=\"Breakwater\">breakwater</a> of "
     "loose stone, which the winter storms took apart about as fast as the town could put it back "
     "together. Trade grew all the same, and within a generation there were <em>three</em> quays, "
     "a "
     "customs house and a rope walk.<sup class=\"reference\"><a "
     "href=\"#note-1\">[1]</a></sup></p>\n"
     "<figure><img src=\"../images/harbour.jpg?width=640&amp;v=3\" alt=\"The harbour at low tide\" "
     "width=\"640\" height=\"480\"><figcaption>The harbour at low tide</figcaption></figure>\n"
     "<!-- related articles --><script>for (let i = 0; i < notes.length; i++) "
     "show('<b>' + notes[i] + '</b>');</script></section>\n"},
    {"a shop's listing",
     "<li class=\"card card--wide\" data-id=\"48213\"><a class=\"card__link\" href=\"/p/48213\">"
     "<img src=\"/i/48213.webp\" alt=\"\" class=\"card__image\"><span class=\"card__name\">Kettle"
     "</span></a><div class=\"card__price\"><span class=\"currency\">$</span><span>24</span></div>"
     "<button type=\"button\" class=\"button button--primary\" aria-label=\"Add to basket\">Add"
     "</button></li>\n"},
    {"a table of bare tags", "<tr><td>12</td><td><b>7.5</b></td><td>no</td></tr>\n"},
};

static double cpu_seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static size_t count_objects(span page) {
    static const page_origin origin = {true, SPAN_INIT("example.com"), 0};
    object_finder finder;
    object_finder_start(&finder, &origin, SPAN("/a/b"), false);
    size_t count = 0;
    for (; page.size > 0; page = span_after(page, PIECE_BYTES)) {
        span piece = span_first(page, PIECE_BYTES);
        for (embedded_object found; object_finder_next(&finder, &piece, &found);)
            count++;
    }
    object_finder_free(&finder);
    return count;
}

int main(void) {
    for (size_t kind = 0; kind < COUNT_OF(kinds); kind++) {
        buffer page = {0};
        size_t images = 0;
        for (; buffer_size(&page) < PAGE_BYTES;
             images += strstr(kinds[kind].sample, "<img") != NULL)
            buffer_append(&page, span_of(kinds[kind].sample));
        double started = cpu_seconds();
        for (int i = 0; i < PAGES; i++)
            ASSERT(count_objects(buffer_span(&page)) == images);
        printf("%s\t%.0f\n", kinds[kind].name,
               (double)(PAGES * buffer_size(&page)) / 1e6 / (cpu_seconds() - started));
        buffer_free(&page);
    }
    return 0;
}
