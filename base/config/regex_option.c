#include "base/config/regex_option.h"

#include "base/config/config.h"

static void release(void *compiled) {
    regex_free(compiled);
}

static bool parse_regex(config *file, const char *text, void *field, fault *why) {
    span pattern = span_of(text);
    if (pattern.size == 0)
        return fault_set(why, "the regex is empty; write one, or remove the key");
    if (span_starts_with(pattern, SPAN("~ ")) || span_starts_with(pattern, SPAN("~*")) ||
        span_starts_with(pattern, SPAN("~^")))
        return fault_set(why, "leave out nginx's ~; for its ~*, begin the regex with (?i)");
    regex *compiled = regex_compile(pattern, why);
    if (compiled)
        config_on_close(file, release, compiled);
    *(const regex **)field = compiled;
    return compiled != NULL;
}

const option_custom regex_option = {"regex", sizeof(regex *), parse_regex};
