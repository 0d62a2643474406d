#include "base/tls/pem.h"

#include <ctype.h>
#include <openssl/evp.h>

#define NOT_FOUND SIZE_MAX

static size_t find(span text, size_t from, span part) {
    span rest = span_after(text, from);
    const char *place = rest.size ? memmem(rest.data, rest.size, part.data, part.size) : NULL;
    return place ? (size_t)(place - text.data) : NOT_FOUND;
}

static size_t line_at(span text, size_t offset) {
    size_t line = 1;
    for (size_t i = 0; i < offset; i++)
        line += text.data[i] == '\n';
    return line;
}

static bool is_base64(char c) {
    return isalnum((unsigned char)c) || c == '+' || c == '/' || c == '=';
}

/* How many bytes at the start of `text` are only formatting, such as white space. */
static size_t layout_size(span text) {
    static const span layout[] = {SPAN_INIT("\\n"), SPAN_INIT("\\r"), SPAN_INIT("\xc2\xa0")};
    if (isspace((unsigned char)text.data[0]))
        return 1;
    for (size_t i = 0; i < COUNT_OF(layout); i++)
        if (span_starts_with(text, layout[i]))
            return layout[i].size;
    return 0;
}

bool pem_decode_base64(span text, buffer *out) {
    uint8_t group[4];
    size_t filled = 0, padding = 0;
    buffer_reserve(out, text.size + 3); /* growing later would leave copies of a key behind */
    while (text.size > 0) {
        char c = text.data[0];
        size_t step = is_base64(c) ? 1 : layout_size(text);
        if (step == 0)
            return false;
        text = span_after(text, step);
        if (!is_base64(c))
            continue;
        if (c == '=' ? ++padding > 2 : padding > 0)
            return false;
        group[filled++] = (uint8_t)c;
        if (filled == 4) {
            EVP_DecodeBlock((uint8_t *)buffer_reserve(out, 3), group, 4);
            buffer_commit(out, 3 - padding);
            filled = 0;
        }
    }
    return filled == 0;
}

/* Looks between two blocks for the remains of a block whose BEGIN or END line is damaged, and
 * returns their offset. */
static size_t find_remains(span gap) {
    static const span signs[] = {SPAN_INIT("-----B"), SPAN_INIT("-BEGIN "), SPAN_INIT("-END "),
                                 SPAN_INIT("BEGIN CERTIFICATE"), SPAN_INIT("END CERTIFICATE")};
    size_t first = NOT_FOUND;
    for (size_t i = 0; i < COUNT_OF(signs); i++) {
        size_t place = find(gap, 0, signs[i]);
        first = MIN(first, place);
    }
    /* In base64, every DER sequence of a certificate's size begins so. */
    for (size_t at = 0; (at = find(gap, at, SPAN("MII"))) < first; at++) {
        size_t run = 0;
        while (at + run < gap.size && is_base64(gap.data[at + run]))
            run++;
        if (run >= 60)
            return at;
    }
    return first;
}

/* Takes the `Name: value` lines off the front of a block's body. */
static span skip_headers(span body, pem_block *block) {
    while (span_has(body, ':')) {
        span rest = span_trim(body);
        span value = span_cut(&rest, '\n');
        span name = span_cut(&value, ':');
        if (span_equal(name, SPAN("DEK-Info")))
            block->encryption = span_trim(value);
        else if (!span_equal(name, SPAN("Proc-Type")))
            break;
        body = rest;
    }
    return body;
}

/* Takes `LABEL-----` off the front of `*rest`; empty if that is not there. */
static span take_label(span *rest) {
    size_t size = find(span_first(*rest, 64), 0, SPAN("-----"));
    if (size == NOT_FOUND || span_has(span_first(*rest, size), '\n'))
        return SPAN("");
    span label = span_first(*rest, size);
    *rest = span_after(*rest, size + 5);
    return label;
}

/* Returns what is wrong with the block whose label is at the front of `*rest`, or NULL. */
static const char *read_block(span *rest, pem_block *block, buffer *contents) {
    block->label = take_label(rest);
    if (block->label.size == 0)
        return "its BEGIN marker is incomplete";
    span body = span_first(*rest, find(*rest, 0, SPAN("-----")));
    *rest = span_after(*rest, body.size);
    if (!span_starts_with(*rest, SPAN("-----END ")))
        return "it has no END marker; the file may be cut short";
    *rest = span_after(*rest, strlen("-----END "));
    if (!span_equal(take_label(rest), block->label))
        return "its END marker does not match its BEGIN marker";
    if (!pem_decode_base64(skip_headers(body, block), contents))
        return "its contents are not valid base64";
    return NULL;
}

pem_result pem_next(pem_reader *reader, pem_block *block, buffer *contents, fault *why) {
    span text = reader->text, marker = SPAN("-----BEGIN ");
    size_t begin = find(text, reader->offset, marker);
    size_t remains = find_remains(span_after(span_first(text, begin), reader->offset));
    if (remains != NOT_FOUND) {
        fault_set(why, "line %zu is part of a damaged block: it has no proper -----BEGIN marker",
                  line_at(text, reader->offset + remains));
        return PEM_DAMAGED;
    }
    if (begin == NOT_FOUND)
        return PEM_DONE;

    reader->lines += line_at(span_after(text, reader->counted), begin - reader->counted) - 1;
    reader->counted = begin;
    *block = (pem_block){.line = reader->lines + 1};
    span rest = span_after(text, begin + marker.size);
    const char *damage = read_block(&rest, block, contents);
    if (damage) {
        fault_set(why, "the block at line %zu is damaged: %s", block->line, damage);
        return PEM_DAMAGED;
    }
    reader->offset = text.size - rest.size;
    return PEM_BLOCK;
}
