#include "proxy/prefetch/object_finder.h"

#include "base/core/buffer.h"
#include "base/core/random.h"
#include "tests/unit/unit.h"

#include <stdlib.h>

/* Lists the targets in `page`, served as https://example.com/dir/page?q. The first piece has
 * `first` bytes and the others `step`; each is a block of its own, so that ASan sees an overrun. */
static buffer find_in_pieces(span page, size_t first, size_t step) {
    static const page_origin origin = {true, SPAN_INIT("example.com"), 0};
    object_finder finder;
    object_finder_start(&finder, &origin, SPAN("/dir/page?q"), false);
    buffer targets = {0};
    for (size_t size = first; page.size > 0; page = span_after(page, size), size = step) {
        span piece = span_first(page, size);
        char *block = malloc(MAX(piece.size, 1));
        REQUIRE(block);
        piece.data = memcpy(block, piece.data, piece.size);
        for (embedded_object found; object_finder_next(&finder, &piece, &found);)
            buffer_printf(&targets, "%s%.*s", buffer_size(&targets) ? " " : "",
                          SPAN_ARG(found.target));
        free(block);
    }
    object_finder_free(&finder);
    return targets;
}

static void check_pieces(span page, size_t first, size_t step, const char *expected) {
    buffer targets = find_in_pieces(page, first, step);
    CHECK_SPAN(buffer_span(&targets), expected);
    buffer_free(&targets);
}

/* Split in two at every byte, and a byte at a time. */
static void check(const char *page, const char *expected) {
    for (size_t first = 0; first <= strlen(page); first++)
        check_pieces(span_of(page), first, SIZE_MAX, expected);
    check_pieces(span_of(page), 1, 1, expected);
}

static void check_url(const char *written, const char *expected) {
    buffer page = {0};
    buffer_printf(&page, "<img src=\"%s\">", written);
    check(buffer_text(&page), expected);
    buffer_free(&page);
}

TEST(test_finds_images_scripts_styles_and_preloads) {
    check("<!doctype html><link rel=stylesheet href=/a><script src=/b></script><img src=/c>"
          "<link rel=preload as=font href=/d><link rel=modulepreload href=/e>",
          "/a /b /c /d /e");
}

TEST(test_reports_what_the_browser_will_say_of_the_object) {
    static const page_origin origin = {false, SPAN_INIT("example.com"), 0};
    span page = SPAN("<link as=image rel=preload href=a><link rel=preload as=font href=b "
                     "crossorigin><script type=module src=c></script>");
    object_finder finder;
    embedded_object found;
    object_finder_start(&finder, &origin, SPAN("/"), false);
    REQUIRE(object_finder_next(&finder, &page, &found));
    CU_ASSERT(found.kind == OBJECT_IMAGE && !found.is_cors);
    REQUIRE(object_finder_next(&finder, &page, &found));
    CU_ASSERT(found.kind == OBJECT_PRELOAD && found.is_cors);
    CU_ASSERT_STRING_EQUAL(found.destination, "font");
    REQUIRE(object_finder_next(&finder, &page, &found));
    CU_ASSERT(found.kind == OBJECT_SCRIPT && found.is_cors);
    object_finder_free(&finder);
}

TEST(test_reads_attributes_in_every_form) {
    check("<IMG SRC='/a'><img\nsrc\n=\n\"/b\"/><img/src=/c><img alt=\"src=/x >\"src=/d>",
          "/a /b /c /d");
    check("<img src=/a src=/x><img data-src=/x><img src><img src=' '><img = src=/b>", "/a /b");
    check("<img src=/a/><p title='<img src=/x>'><imgs src=/x></img src=/x><img src=/x", "/a/");
    check("a < b <<img src=/a><1 <img src=/b><link REL='a  StyleSheet' href=/c>", "/a /b /c");
}

TEST(test_skips_comments) {
    check("<!-- <img src=/x> -> -- > --><img src=/a>", "/a");
    check("<!--><img src=/a><!---><img src=/b><!----><img src=/c>", "/a /b /c");
    check("<!-- --!><img src=/a><!--!><img src=/x>---><img src=/b>", "/a /b");
    check("<?xml <img src=/x><img src=/a></ <img src=/x><!- <img src=/x><img src=/b>", "/a /b");
}

TEST(test_skips_the_text_of_scripts_and_the_like) {
    check("<script>'<img src=/x></scripts></style>'</SCRIPT ><img src=/a>", "/a");
    check("<textarea><img src=/x></textarea><title><img src=/x></title><style><img src=/x></style>"
          "<noscript><img src=/x></noscript><iframe src=/x><img src=/x></iframe><img src=/a>",
          "/a");
    check("<script src=/a /><img src=/x></script><plaintext></plaintext><img src=/x>", "/a");
    check("<svg><title/><style/></svg><img src=/a><title/><img src=/x>", "/a");
}

TEST(test_follows_the_escapes_of_old_scripts) {
    check("<script><!-- w('<script></script><img src=/x>') --></script><img src=/a>", "/a");
    check("<script><!-- </script><img src=/a>", "/a");
    check("<script><!--><script></script><img src=/a>", "/a");
    check("<script><!-- <script> --></script><img src=/a>", "/a");
}

TEST(test_skips_what_a_browser_may_not_load) {
    check("<template><img src=/x><template></template><img src=/x></template></template>"
          "<img src=/a>",
          "/a");
    check("<img loading=LAZY src=/x><img src=/a loading=eager><a href=/x><form action=/x>", "/a");
    check("<link rel=icon href=/x><link rel=prefetch href=/x><link rel=preload href=/x>"
          "<link rel=stylesheet disabled href=/x><link rel=stylesheet type=text/less href=/x>"
          "<link rel=preload as=image media='(max-width: 9px)' href=/x>",
          "");
    check("<script nomodule src=/x></script><script type=text/plain src=/x></script>"
          "<script type='' src=/a></script>",
          "/a");
}

TEST(test_takes_only_the_image_that_an_ordinary_screen_will) {
    check("<img src=/a srcset='/x 2x'><img src=/x srcset='/x 2x,/b 1x'><img srcset='/c,d, /x 2x'>",
          "/a /b /c,d");
    check("<img src=/x srcset='/x 100w, /y 200w'>", "");
    check("<picture><source srcset=/x><img src=/x></picture><picture><img src=/a></picture>"
          "<video><source src=/x></video><img src=/b>",
          "/a /b");
}

TEST(test_resolves_urls_as_a_browser_does) {
    check_url("a.png#top", "/dir/a.png");
    check_url("../../a/./b/../c", "/a/c");
    check_url("a/%2E%2e/b/.", "/dir/b/");
    check_url("/a//b/..", "/a//");
    check_url("?v=/../2", "/dir/page?v=/../2");
    check_url(" \\a\\b\n.png?\\ ", "/a/b.png?\\");
    check_url("/a b'\xc3\xa9%zz?c d'", "/a%20b'%C3%A9%zz?c%20d%27");
    check_url("HTTPS://Example.COM:443/a", "/a");
    check_url("//example.com?a", "/?a");
    check_url("https:a", "/dir/a");
    check_url("#", "");
}

TEST(test_skips_every_other_origin) {
    static const char *const foreign[] = {
        "//other.example/a",
        "\\\\other.example/a",
        "/\t/other.example/a",
        "///other.example/a",
        "http://example.com/a",
        "https://example.com:8443/a",
        "https://example.com.test/",
        "https://example.com@other.example/",
        "https://sub.example.com/a",
        "data:image/png,a",
        "javascript:a",
        "&#x2f;&sol;other.example",
    };
    for (size_t i = 0; i < COUNT_OF(foreign); i++)
        check_url(foreign[i], "");
}

TEST(test_decodes_character_references) {
    check_url("/a?b=1&amp;c=2&copy=3&d&amp", "/a?b=1&c=2&copy=3&d&");
    check_url("&#47;a&#x2E;b&period;c&eacute;&#x1F600;", "/a.b.c%C3%A9%F0%9F%98%80");
    check_url("/a?&ampx&sol&b;&#0;&#99999999999999999999", "/a?&ampx&sol&b;%EF%BF%BD%EF%BF%BD");
    check_url("/a&#13;&#10;X:y", "/aX:y");
    check_url("/&hellip;", "");
}

TEST(test_honours_the_first_base) {
    check("<img src=a><base target=t><base href=../b/c><base href=/x/><img src=d>", "/dir/a /b/d");
    check("<base href=//other.example/><img src=x><img src=/x><img src=//example.com/a>", "/a");
    check("<template><base href=/x/></template><img src=a>", "/dir/a");
}

TEST(test_overlong_url_is_skipped_and_the_next_is_found) {
    buffer page = {0};
    buffer_printf(&page, "<img alt=%09000d src=/a><img src=/%09000d><img src=/b>", 0, 0);
    check_pieces(buffer_span(&page), SIZE_MAX, 1, "/a /b");
    check_pieces(buffer_span(&page), 1, 1, "/a /b");
    buffer_free(&page);
}

TEST(test_endless_urls_are_not_all_resolved) {
    buffer page = {0};
    for (size_t i = 0; i < 2 * OBJECT_FINDER_MOST_URLS; i++)
        buffer_append(&page, SPAN("<img src=/>"));
    buffer targets = find_in_pieces(buffer_span(&page), SIZE_MAX, 1);
    CU_ASSERT_EQUAL(buffer_size(&targets), 2 * OBJECT_FINDER_MOST_URLS - 1);
    buffer_free(&targets);
    buffer_free(&page);
}

TEST(test_broken_html_gives_the_same_urls_for_any_split) {
    static const char *const parts[] = {
        "<img src=", "<img src=a>", "<base href=", "<script>",    "</script>", "<script",
        "<!--",      "-->",         "<template>",  "</template>", "<svg>",     "<title/>",
        "</title>",  " srcset=",    "&amp",        "&#",          "\"",        "'",
        ">",         "<",           "/",           "-",           "!",         " ",
        "=",         "..",          "?",           ",",           "7",         "\xff",
    };
    random_sequence random = {7};
    size_t pages_with_urls = 0;
    for (int round = 0; round < 3000; round++) {
        buffer page = {0};
        for (int i = 0; i < 40; i++)
            buffer_append(&page, span_of(parts[random_below(&random, COUNT_OF(parts))]));
        buffer whole = find_in_pieces(buffer_span(&page), SIZE_MAX, 1);
        pages_with_urls += buffer_size(&whole) > 0;
        check_pieces(buffer_span(&page), random_below(&random, 50), 1 + random_below(&random, 5),
                     buffer_text(&whole));
        buffer_free(&whole);
        buffer_free(&page);
    }
    CU_ASSERT(pages_with_urls > 500);
}
