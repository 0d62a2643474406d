#include "proxy/prefetch/html_reference.h"

enum { LATIN1_FIRST = 0xa0, REPLACEMENT = 0xfffd, UNICODE_END = 0x110000 };

static const char *const latin1_names[] = {
    "nbsp",   "iexcl",  "cent",   "pound",  "curren", "yen",    "brvbar", "sect",   "uml",
    "copy",   "ordf",   "laquo",  "not",    "shy",    "reg",    "macr",   "deg",    "plusmn",
    "sup2",   "sup3",   "acute",  "micro",  "para",   "middot", "cedil",  "sup1",   "ordm",
    "raquo",  "frac14", "frac12", "frac34", "iquest", "Agrave", "Aacute", "Acirc",  "Atilde",
    "Auml",   "Aring",  "AElig",  "Ccedil", "Egrave", "Eacute", "Ecirc",  "Euml",   "Igrave",
    "Iacute", "Icirc",  "Iuml",   "ETH",    "Ntilde", "Ograve", "Oacute", "Ocirc",  "Otilde",
    "Ouml",   "times",  "Oslash", "Ugrave", "Uacute", "Ucirc",  "Uuml",   "Yacute", "THORN",
    "szlig",  "agrave", "aacute", "acirc",  "atilde", "auml",   "aring",  "aelig",  "ccedil",
    "egrave", "eacute", "ecirc",  "euml",   "igrave", "iacute", "icirc",  "iuml",   "eth",
    "ntilde", "ograve", "oacute", "ocirc",  "otilde", "ouml",   "divide", "oslash", "ugrave",
    "uacute", "ucirc",  "uuml",   "yacute", "thorn",  "yuml",
};

static const struct {
    const char *name;
    char character;
} ascii_names[] = {
    {"Tab", '\t'},
    {"NewLine", '\n'},
    {"excl", '!'},
    {"QUOT", '"'},
    {"quot", '"'},
    {"num", '#'},
    {"dollar", '$'},
    {"percnt", '%'},
    {"AMP", '&'},
    {"amp", '&'},
    {"apos", '\''},
    {"lpar", '('},
    {"rpar", ')'},
    {"ast", '*'},
    {"midast", '*'},
    {"plus", '+'},
    {"comma", ','},
    {"period", '.'},
    {"sol", '/'},
    {"colon", ':'},
    {"semi", ';'},
    {"LT", '<'},
    {"lt", '<'},
    {"equals", '='},
    {"GT", '>'},
    {"gt", '>'},
    {"quest", '?'},
    {"commat", '@'},
    {"lbrack", '['},
    {"lsqb", '['},
    {"bsol", '\\'},
    {"rbrack", ']'},
    {"rsqb", ']'},
    {"Hat", '^'},
    {"UnderBar", '_'},
    {"lowbar", '_'},
    {"DiacriticalGrave", '`'},
    {"grave", '`'},
    {"lbrace", '{'},
    {"lcub", '{'},
    {"VerticalLine", '|'},
    {"verbar", '|'},
    {"vert", '|'},
    {"rbrace", '}'},
    {"rcub", '}'},
};

typedef enum reference_status {
    REFERENCE_READ,
    REFERENCE_NONE,
    REFERENCE_UNKNOWN
} reference_status;

static bool is_named(span name, const char *listed) {
    return name.data[0] == listed[0] && span_equal(name, span_of(listed));
}

/* 0 for a name that is not listed. */
static uint32_t code_of_name(span name) {
    for (size_t i = 0; i < COUNT_OF(ascii_names); i++)
        if (is_named(name, ascii_names[i].name))
            return (uint32_t)ascii_names[i].character;
    for (uint32_t i = 0; i < COUNT_OF(latin1_names); i++)
        if (is_named(name, latin1_names[i]))
            return LATIN1_FIRST + i;
    return 0;
}

static bool is_alphanumeric(char c) {
    return ascii_is_digit(c) || (ascii_lower(c) >= 'a' && ascii_lower(c) <= 'z');
}

static reference_status read_named(span *rest, uint32_t *code) {
    size_t size = 0;
    while (size < rest->size && is_alphanumeric(rest->data[size]))
        size++;
    span after = span_after(*rest, size);
    /* Old names need no semicolon, but `?a=1&copy=2` stays a query. */
    if (size < 2 || span_starts_with(after, SPAN("=")))
        return REFERENCE_NONE;
    *code = code_of_name(span_first(*rest, size));
    if (span_starts_with(after, SPAN(";"))) {
        *rest = span_after(after, 1);
        return *code ? REFERENCE_READ : REFERENCE_UNKNOWN;
    }
    if (*code < LATIN1_FIRST && !span_has(SPAN("&<>\""), (char)*code))
        return REFERENCE_NONE;
    *rest = after;
    return REFERENCE_READ;
}

static reference_status read_numeric(span *rest, uint32_t *code) {
    bool is_hex = span_starts_with_nocase(*rest, SPAN("#x"));
    span digits = span_after(*rest, is_hex ? 2 : 1);
    uint32_t radix = is_hex ? 16 : 10, value = 0;
    size_t size = 0;
    for (; size < digits.size; size++) {
        uint32_t digit = (uint32_t)ascii_hex_value(digits.data[size]);
        if (digit >= radix)
            break;
        value = MIN(value * radix + digit, UNICODE_END);
    }
    if (size == 0)
        return REFERENCE_NONE;
    *rest = span_after(digits, size);
    if (span_starts_with(*rest, SPAN(";")))
        *rest = span_after(*rest, 1);
    bool is_surrogate = value >= 0xd800 && value <= 0xdfff;
    *code = value == 0 || value == UNICODE_END || is_surrogate ? REPLACEMENT : value;
    /* Browsers read these controls as Windows-1252. */
    return value >= 0x80 && value < LATIN1_FIRST ? REFERENCE_UNKNOWN : REFERENCE_READ;
}

static size_t utf8_write(char *out, uint32_t code) {
    static const uint8_t first_marks[] = {0, 0xc0, 0xe0, 0xf0};
    size_t following = code < 0x80 ? 0 : code < 0x800 ? 1 : code < 0x10000 ? 2 : 3;
    for (size_t i = following; i > 0; i--, code >>= 6)
        out[i] = (char)(0x80 | (code & 0x3f));
    out[0] = (char)(first_marks[following] | code);
    return following + 1;
}

bool html_references_decode(memory_arena *arena, span text, span *decoded) {
    *decoded = text;
    if (!span_has(text, '&'))
        return true;
    /* No reference is shorter than what it stands for. */
    char *out = arena_alloc(arena, text.size);
    size_t size = 0;
    while (text.size > 0) {
        char c = text.data[0];
        text = span_after(text, 1);
        uint32_t code = 0;
        reference_status status = REFERENCE_NONE;
        if (c == '&')
            status = span_starts_with(text, SPAN("#")) ? read_numeric(&text, &code)
                                                       : read_named(&text, &code);
        if (status == REFERENCE_UNKNOWN)
            return false;
        if (status == REFERENCE_READ)
            size += utf8_write(out + size, code);
        else
            out[size++] = c;
    }
    *decoded = span_make(out, size);
    return true;
}
