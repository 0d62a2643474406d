#include "admin/status_page.h"

#include "base/core/buffer.h"
#include "base/tls/library.h"

#define FILE_TEXT(name) ".incbin \"admin/page/" name "\"\n"

/* Declares `name` as the text of one FILE_TEXT, or of several in a row. */
#define EMBED(name, files)                                                                         \
    __asm__(".pushsection .rodata\n" #name ": " files ".byte 0\n.popsection");                     \
    extern const char(name)[] __attribute__((visibility("hidden")))

EMBED(status_page_html, FILE_TEXT("status.html"));
EMBED(status_page_style, FILE_TEXT("status.css"));
EMBED(status_page_script,
      FILE_TEXT("common.js") FILE_TEXT("charts.js") FILE_TEXT("tables.js") FILE_TEXT("status.js"));

/* How a content security policy names the one inline text that it allows. */
static const char *hash_source(memory_arena *arena, const char *text) {
    tls_digest digest = tls_digest_of(span_of(text));
    buffer base64 = {0};
    tls_append_base64(&base64, tls_digest_span(&digest));
    span source = arena_printf(arena, "'sha256-%s'", buffer_text(&base64));
    buffer_free(&base64);
    return source.data;
}

/* Copies the HTML as far as `closing_tag`, puts `contents` there, and returns the rest. */
static const char *element_fill(buffer *out, const char *html, const char *closing_tag,
                                const char *contents) {
    const char *rest = strstr(html, closing_tag);
    ASSERT(rest);
    buffer_append(out, span_make(html, (size_t)(rest - html)));
    buffer_append(out, span_of(contents));
    return rest;
}

void status_page_serve(void *context, admin_request *req) {
    (void)context;
    memory_arena *arena = &req->arena;
    span policy =
        arena_printf(arena,
                     "default-src 'none'; style-src %s; script-src %s; img-src data:; "
                     "connect-src 'self'; base-uri 'none'; form-action 'none'; "
                     "frame-ancestors 'none'; require-trusted-types-for 'script'",
                     hash_source(arena, status_page_style), hash_source(arena, status_page_script));
    http_fields_add_named(&req->reply_fields, arena, SPAN("Content-Security-Policy"), policy);

    buffer page = {0};
    const char *rest = element_fill(&page, status_page_html, "</style>", status_page_style);
    rest = element_fill(&page, rest, "</script>", status_page_script);
    buffer_append(&page, span_of(rest));
    admin_reply(req, 200, "text/html; charset=utf-8", buffer_span(&page));
    buffer_free(&page);
}
