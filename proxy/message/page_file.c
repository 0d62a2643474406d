#include "proxy/message/page_file.h"

#include "base/config/config.h"

static const size_t LARGEST_BYTES = 4 * MIB;

static span type_of(const char *path) {
    static const char *const types[][2] = {
        {".html", "text/html; charset=utf-8"},
        {".htm", "text/html; charset=utf-8"},
        {".css", "text/css; charset=utf-8"},
        {".js", "text/javascript; charset=utf-8"},
        {".json", "application/json"},
        {".webmanifest", "application/manifest+json"},
        {".xml", "application/xml"},
        {".pdf", "application/pdf"},
        {".svg", "image/svg+xml"},
        {".ico", "image/x-icon"},
        {".png", "image/png"},
        {".gif", "image/gif"},
        {".jpg", "image/jpeg"},
        {".jpeg", "image/jpeg"},
        {".webp", "image/webp"},
    };
    const char *extension = strrchr(path, '.');
    for (size_t i = 0; extension && i < COUNT_OF(types); i++)
        if (span_equal_nocase(span_of(extension), span_of(types[i][0])))
            return span_of(types[i][1]);
    return SPAN("text/plain; charset=utf-8");
}

static bool load_page(config *file, const char *path, void *field, fault *why) {
    if (path[0] == '\0')
        return fault_set(why, "the path is empty; write one, or remove the key");
    page_file *page = field;
    page->type = type_of(path);
    return config_read_file(file, path, LARGEST_BYTES, &page->content, why);
}

const option_custom page_file_option = {"path", sizeof(page_file), load_page};
