#include "proxy/prefetch/object_request.h"

#include "tests/unit/proxy/prefetch/fixture.h"

/* Checks one header of the request predicted for the image /img/a. */
static void check(const char *page_request, const char *page_reply, const char *name,
                  const char *expected) {
    static const embedded_object image = {OBJECT_IMAGE, "image", false, SPAN_INIT("/img/a")};
    request req = request_from("192.0.2.1", page_request);
    http_fields reply_fields = fields_from(&req.arena, page_reply);
    object_request_predict(&req, &reply_fields, &image, 1700000000);
    CHECK_SPAN(req.head.target, "/img/a");
    span value = http_fields_joined(&req.head.fields, &req.arena, span_of(name));
    CHECK_SPAN(value.data ? value : SPAN("(none)"), expected);
    arena_free(&req.arena);
}

TEST(test_image_accept_has_only_the_formats_that_the_page_named) {
    check("Accept: text/html,image/webp,*/*;q=0.8", "", "Accept",
          "image/webp,image/svg+xml,image/*,*/*;q=0.8");
    check("Accept: */*", "", "Accept", "*/*");
    check("", "", "Accept", "(none)");
}

TEST(test_the_pages_conditions_do_not_carry_over) {
    check("If-None-Match: \"a\"", "", "If-None-Match", "(none)");
    check("Cache-Control: max-age=0", "", "Cache-Control", "(none)");
    check("Accept-Language: de", "", "Accept-Language", "de");
    check("Sec-Fetch-Dest: document", "", "Sec-Fetch-Dest", "image");
    check("", "", "Sec-Fetch-Dest", "(none)");
}

TEST(test_referer_follows_the_pages_policy) {
    check("Referer: https://other.example/", "", "Referer", "https://example.com/dir/page");
    check("", "Referrer-Policy: no-referrer, origin", "Referer", "https://example.com/");
    check("", "Referrer-Policy: no-referrer", "Referer", "(none)");
}

TEST(test_cookies_that_the_page_sets_are_sent) {
    check("Cookie: a=1; b=2", "", "Cookie", "a=1; b=2");
    check("Cookie: a=1; b=2", "Set-Cookie: a=3; Path=/\nSet-Cookie: c=4; path=/img; Secure",
          "Cookie", "a=3; b=2; c=4");
    check("", "Set-Cookie: a=1; Path=/; Domain=.Example.com", "Cookie", "a=1");
}

TEST(test_cookies_out_of_scope_or_expired_are_not_sent) {
    check("", "Set-Cookie: a=1", "Cookie", "(none)");
    check("", "Set-Cookie: a=1; Path=/im", "Cookie", "(none)");
    check("", "Set-Cookie: a=1; Path=/; Domain=ample.com", "Cookie", "(none)");
    check("Cookie: a=1; b=2", "Set-Cookie: a=; Path=/; Max-Age=0", "Cookie", "b=2");
    check("Cookie: a=1", "Set-Cookie: a=; Path=/; Expires=Thu, 01 Jan 1970 00:00:00 GMT", "Cookie",
          "(none)");
}
