#include "base/http/http1_chunk.h"

#include "base/http/http_message.h"

static bool is_blank(char c) {
    return c == ' ' || c == '\t';
}

static bool is_in_token(char c) {
    return http_is_token(span_make(&c, 1));
}

static chunk_state expect(bool is_met, chunk_state next) {
    return is_met ? next : CHUNK_MALFORMED;
}

/* Blanks may stand beside a ';' or a '=', but not at the end of the line. */
static chunk_state after_blank(char c, chunk_state same) {
    return c == ';' ? CHUNK_BEFORE_NAME : expect(is_blank(c), same);
}

static chunk_state after_word(char c, chunk_state if_blank) {
    return c == '\r' ? CHUNK_BEFORE_LINE_FEED : after_blank(c, if_blank);
}

static chunk_state take_size(chunk_header *header, char c) {
    int digit = ascii_hex_value(c);
    if (digit < 0)
        return expect(header->state == CHUNK_IN_SIZE, after_word(c, CHUNK_BEFORE_SEMICOLON));
    if (header->size > INT64_MAX / 16)
        return CHUNK_MALFORMED;
    header->size = header->size * 16 + (uint64_t)digit;
    return CHUNK_IN_SIZE;
}

static chunk_state take_extension(chunk_state state, char c) {
    switch (state) {
    case CHUNK_BEFORE_SEMICOLON:
        return after_blank(c, state);
    case CHUNK_BEFORE_NAME:
        return is_blank(c) ? state : expect(is_in_token(c), CHUNK_IN_NAME);
    case CHUNK_IN_NAME:
        if (c == '=')
            return CHUNK_BEFORE_VALUE;
        return is_in_token(c) ? state : after_word(c, CHUNK_AFTER_NAME);
    case CHUNK_AFTER_NAME:
        return c == '=' ? CHUNK_BEFORE_VALUE : after_blank(c, state);
    case CHUNK_BEFORE_VALUE:
        if (c == '"')
            return CHUNK_IN_QUOTES;
        return is_blank(c) ? state : expect(is_in_token(c), CHUNK_IN_TOKEN);
    case CHUNK_IN_TOKEN:
        return is_in_token(c) ? state : after_word(c, CHUNK_BEFORE_SEMICOLON);
    case CHUNK_IN_QUOTES:
        if (c == '"')
            return CHUNK_AFTER_QUOTES;
        return c == '\\' ? CHUNK_IN_ESCAPE : expect(http_is_field_value(span_make(&c, 1)), state);
    case CHUNK_IN_ESCAPE:
        return expect(http_is_field_value(span_make(&c, 1)), CHUNK_IN_QUOTES);
    default:
        return after_word(c, CHUNK_BEFORE_SEMICOLON);
    }
}

static chunk_state take(chunk_header *header, char c) {
    switch (header->state) {
    case CHUNK_AFTER_DATA:
        return expect(c == '\r', CHUNK_AFTER_DATA_RETURN);
    case CHUNK_AFTER_DATA_RETURN:
        return expect(c == '\n', CHUNK_BEFORE_SIZE);
    case CHUNK_BEFORE_SIZE:
    case CHUNK_IN_SIZE:
        return take_size(header, c);
    case CHUNK_IN_UNTIDY_EXTENSION:
        return CHUNK_MALFORMED;
    case CHUNK_BEFORE_LINE_FEED:
        return expect(c == '\n', CHUNK_AT_DATA);
    default:
        return take_extension(header->state, c);
    }
}

/* For a byte that the grammar does not allow in this state. */
static chunk_state take_leniently(chunk_state state, char c) {
    switch (state) {
    case CHUNK_AFTER_DATA:
        return expect(c == '\n', CHUNK_BEFORE_SIZE);
    case CHUNK_AFTER_DATA_RETURN:
    case CHUNK_BEFORE_SIZE:
    case CHUNK_BEFORE_LINE_FEED:
        return CHUNK_MALFORMED;
    default:
        if (c == '\r' || c == '\n')
            return c == '\r' ? CHUNK_BEFORE_LINE_FEED : CHUNK_AT_DATA;
        return expect(state != CHUNK_IN_SIZE && state != CHUNK_BEFORE_SEMICOLON,
                      CHUNK_IN_UNTIDY_EXTENSION);
    }
}

size_t chunk_header_read(chunk_header *header, span bytes) {
    size_t taken = 0;
    while (taken < bytes.size && header->state != CHUNK_AT_DATA &&
           header->state != CHUNK_MALFORMED) {
        char c = bytes.data[taken++];
        chunk_state next = take(header, c);
        if (next == CHUNK_MALFORMED && header->is_lenient) {
            next = take_leniently(header->state, c);
            header->was_untidy = true;
        }
        header->state = next;
    }
    return taken;
}
