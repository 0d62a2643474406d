#include "proxy/prefetch/html_tokenizer.h"

/* Each state has a function that takes a position before `end` and returns the next one. Returning
 * the same position is the standard's "reconsume". */
enum state {
    DATA,
    TAG_OPEN,
    END_TAG_OPEN,
    TAG_NAME,
    BEFORE_ATTRIBUTE,
    ATTRIBUTE_NAME,
    AFTER_ATTRIBUTE_NAME,
    BEFORE_VALUE,
    QUOTED_VALUE,
    UNQUOTED_VALUE,
    SELF_CLOSING,
    DECLARATION,
    BOGUS_COMMENT,
    COMMENT_START,
    COMMENT,
    COMMENT_END,
    COMMENT_END_BANG,
    TEXT,
    TEXT_LESS_THAN,
    TEXT_TAG_NAME,
    SCRIPT_ESCAPE_START,
    PLAINTEXT,
};

/* Within a script, `<!--` and then `<script` hide the next `</script>` (§13.2.5.15 onwards). */
enum script_escape { UNESCAPED, ESCAPED, DOUBLE_ESCAPED };

static const span element_names[HTML_ELEMENT_COUNT] = {
    [HTML_BASE] = SPAN_INIT("base"),         [HTML_IMG] = SPAN_INIT("img"),
    [HTML_LINK] = SPAN_INIT("link"),         [HTML_PICTURE] = SPAN_INIT("picture"),
    [HTML_SOURCE] = SPAN_INIT("source"),     [HTML_SVG] = SPAN_INIT("svg"),
    [HTML_TEMPLATE] = SPAN_INIT("template"), [HTML_SCRIPT] = SPAN_INIT("script"),
    [HTML_IFRAME] = SPAN_INIT("iframe"),     [HTML_NOEMBED] = SPAN_INIT("noembed"),
    [HTML_NOFRAMES] = SPAN_INIT("noframes"), [HTML_NOSCRIPT] = SPAN_INIT("noscript"),
    [HTML_STYLE] = SPAN_INIT("style"),       [HTML_PLAINTEXT] = SPAN_INIT("plaintext"),
    [HTML_TEXTAREA] = SPAN_INIT("textarea"), [HTML_TITLE] = SPAN_INIT("title"),
    [HTML_XMP] = SPAN_INIT("xmp"),
};

static const span attribute_names[HTML_ATTRIBUTE_COUNT] = {
    [HTML_AS] = SPAN_INIT("as"),
    [HTML_CROSSORIGIN] = SPAN_INIT("crossorigin"),
    [HTML_DISABLED] = SPAN_INIT("disabled"),
    [HTML_HREF] = SPAN_INIT("href"),
    [HTML_IMAGESRCSET] = SPAN_INIT("imagesrcset"),
    [HTML_LOADING] = SPAN_INIT("loading"),
    [HTML_MEDIA] = SPAN_INIT("media"),
    [HTML_NOMODULE] = SPAN_INIT("nomodule"),
    [HTML_REL] = SPAN_INIT("rel"),
    [HTML_SRC] = SPAN_INIT("src"),
    [HTML_SRCSET] = SPAN_INIT("srcset"),
    [HTML_TYPE] = SPAN_INIT("type"),
};

enum { SPACE = 1, SLASH = 2, CLOSE = 4, EQUALS = 8, ENDS_NAME = SPACE | SLASH | CLOSE };

static const uint8_t byte_classes[256] = {
    [' '] = SPACE,  ['\t'] = SPACE, ['\n'] = SPACE, ['\f'] = SPACE,
    ['\r'] = SPACE, ['/'] = SLASH,  ['>'] = CLOSE,  ['='] = EQUALS,
};

static bool is_in(char c, unsigned classes) {
    return (byte_classes[(uint8_t)c] & classes) != 0;
}

static bool is_letter(char c) {
    return ascii_lower(c) >= 'a' && ascii_lower(c) <= 'z';
}

static const char *skip_to_class(const char *at, const char *end, unsigned classes) {
    while (at < end && !is_in(*at, classes))
        at++;
    return at;
}

static const char *skip_to_byte(const char *at, const char *end, char wanted) {
    const char *found = *at == wanted ? at : memchr(at, wanted, (size_t)(end - at));
    return found ? found : end;
}

static const char *enter(html_tokenizer *self, enum state next, const char *at) {
    self->state = (uint8_t)next;
    return at;
}

/* Names and values */

/* A name that fills the array is longer than any that is listed. */
static void name_append(html_tokenizer *self, const char *at, const char *end) {
    size_t size = self->name_size;
    while (at < end && size < HTML_NAME_BYTES)
        self->name[size++] = ascii_lower(*at++);
    self->name_size = size;
}

/* The name's index among `names`, or 0. */
static unsigned name_find(const html_tokenizer *self, const span *names, unsigned count) {
    if (self->name_size < 2)
        return 0;
    for (unsigned i = 1; i < count; i++)
        if (names[i].data[0] == self->name[0] &&
            span_equal(names[i], span_make(self->name, self->name_size)))
            return i;
    return 0;
}

static void value_append(html_tokenizer *self, const char *at, const char *end) {
    if (self->attribute == HTML_IGNORED)
        return;
    size_t size = MIN((size_t)(end - at), HTML_VALUE_BYTES - self->values_size);
    self->tag.is_cut |= at + size < end;
    memcpy(self->values + self->values_size, at, size);
    self->values_size += size;
    self->tag.attributes[self->attribute].size += size;
}

/* Tags */

static const char *tag_begin(html_tokenizer *self, bool is_end, const char *at) {
    self->tag.is_end = is_end;
    self->name_size = 0;
    return enter(self, TAG_NAME, at);
}

static const char *tag_named(html_tokenizer *self, html_element element, const char *at) {
    self->tag.element = element;
    self->keeps_attributes = !self->tag.is_end && (element == HTML_BASE || element == HTML_IMG ||
                                                   element == HTML_LINK || element == HTML_SCRIPT);
    if (element != HTML_OTHER) {
        memset(self->tag.attributes, 0, sizeof self->tag.attributes);
        self->tag.is_cut = false;
        self->values_size = 0;
    }
    return enter(self, BEFORE_ATTRIBUTE, at);
}

/* `at` is the closing bracket. */
static const char *tag_finish(html_tokenizer *self, bool has_slash, const char *at) {
    html_element element = self->tag.element;
    if (element == HTML_OTHER)
        return enter(self, DATA, at + 1);
    self->is_complete = true;
    if (element == HTML_SVG && self->tag.is_end)
        self->svg_depth -= self->svg_depth > 0;
    else if (element == HTML_SVG && !has_slash)
        self->svg_depth++;

    bool closes_itself = has_slash && (self->is_xml || self->svg_depth > 0);
    if (element < HTML_SCRIPT || self->tag.is_end || closes_itself)
        return enter(self, DATA, at + 1);
    self->text_element = element;
    self->script_escape = UNESCAPED;
    return enter(self, element == HTML_PLAINTEXT ? PLAINTEXT : TEXT, at + 1);
}

/* Most of a page is tags that are not listed. Where a name is whole and no listed one has its
 * initial and length, this passes it with none of the states between. */
static const char *in_data(html_tokenizer *self, const char *at, const char *end) {
    while (at < end && (at = skip_to_byte(at, end, '<')) < end) {
        const char *name = at + 1 + (at + 1 < end && at[1] == '/');
        if (name == end || !is_letter(*name))
            return enter(self, TAG_OPEN, at + 1);
        const char *stop = skip_to_class(name, end, ENDS_NAME);
        size_t size = MIN((size_t)(stop - name), HTML_NAME_BYTES);
        if (stop == end || (self->sizes_by_initial[ascii_lower(*name) - 'a'] >> size & 1))
            return enter(self, TAG_OPEN, at + 1);
        if (*stop != '>')
            return tag_named(self, HTML_OTHER, stop);
        at = stop + 1;
    }
    return end;
}

static const char *in_tag_open(html_tokenizer *self, const char *at) {
    if (is_letter(*at))
        return tag_begin(self, false, at);
    if (*at == '/')
        return enter(self, END_TAG_OPEN, at + 1);
    if (*at == '!') {
        self->dashes = 0;
        return enter(self, DECLARATION, at + 1);
    }
    return enter(self, *at == '?' ? BOGUS_COMMENT : DATA, at);
}

static const char *in_end_tag_open(html_tokenizer *self, const char *at) {
    return is_letter(*at) ? tag_begin(self, true, at) : enter(self, BOGUS_COMMENT, at);
}

static const char *in_tag_name(html_tokenizer *self, const char *at, const char *end) {
    const char *stop = skip_to_class(at, end, ENDS_NAME);
    name_append(self, at, stop);
    if (stop == end)
        return end;
    return tag_named(self, (html_element)name_find(self, element_names, HTML_ELEMENT_COUNT), stop);
}

static const char *in_before_attribute(html_tokenizer *self, const char *at) {
    if (*at == '>')
        return tag_finish(self, false, at);
    if (*at == '/')
        return enter(self, SELF_CLOSING, at + 1);
    if (is_in(*at, SPACE))
        return at + 1;
    /* Even '=' can be a name's first byte. */
    self->name[0] = ascii_lower(*at);
    self->name_size = 1;
    return enter(self, ATTRIBUTE_NAME, at + 1);
}

static const char *in_attribute_name(html_tokenizer *self, const char *at, const char *end) {
    const char *stop = skip_to_class(at, end, ENDS_NAME | EQUALS);
    if (self->keeps_attributes)
        name_append(self, at, stop);
    if (stop == end)
        return end;
    html_attribute found = (html_attribute)name_find(self, attribute_names, HTML_ATTRIBUTE_COUNT);
    /* Of two attributes with one name, the first counts. */
    self->attribute = self->tag.attributes[found].data ? HTML_IGNORED : found;
    if (self->attribute != HTML_IGNORED)
        self->tag.attributes[found] = span_make(self->values + self->values_size, 0);
    return *stop == '=' ? enter(self, BEFORE_VALUE, stop + 1)
                        : enter(self, AFTER_ATTRIBUTE_NAME, stop);
}

static const char *in_after_attribute_name(html_tokenizer *self, const char *at) {
    if (is_in(*at, SPACE))
        return at + 1;
    return *at == '=' ? enter(self, BEFORE_VALUE, at + 1) : enter(self, BEFORE_ATTRIBUTE, at);
}

static const char *in_before_value(html_tokenizer *self, const char *at) {
    if (*at == '"' || *at == '\'') {
        self->quote = *at;
        return enter(self, QUOTED_VALUE, at + 1);
    }
    return is_in(*at, SPACE) ? at + 1 : enter(self, UNQUOTED_VALUE, at);
}

static const char *in_quoted_value(html_tokenizer *self, const char *at, const char *end) {
    const char *stop = skip_to_byte(at, end, self->quote);
    value_append(self, at, stop);
    return stop == end ? end : enter(self, BEFORE_ATTRIBUTE, stop + 1);
}

static const char *in_unquoted_value(html_tokenizer *self, const char *at, const char *end) {
    const char *stop = skip_to_class(at, end, SPACE | CLOSE);
    value_append(self, at, stop);
    return stop == end ? end : enter(self, BEFORE_ATTRIBUTE, stop);
}

static const char *in_self_closing(html_tokenizer *self, const char *at) {
    return *at == '>' ? tag_finish(self, true, at) : enter(self, BEFORE_ATTRIBUTE, at);
}

/* Comments */

/* A doctype ends as a bogus comment does. */
static const char *in_declaration(html_tokenizer *self, const char *at) {
    if (*at != '-')
        return enter(self, BOGUS_COMMENT, at);
    if (++self->dashes < 2)
        return at + 1;
    self->dashes = 0;
    return enter(self, COMMENT_START, at + 1);
}

static const char *in_bogus_comment(html_tokenizer *self, const char *at, const char *end) {
    at = skip_to_byte(at, end, '>');
    return at == end ? end : enter(self, DATA, at + 1);
}

/* `<!-->` and `<!--->` are whole comments. */
static const char *in_comment_start(html_tokenizer *self, const char *at) {
    if (*at == '>')
        return enter(self, DATA, at + 1);
    if (*at != '-' || self->dashes > 0)
        return enter(self, COMMENT_END, at);
    self->dashes = 1;
    return at + 1;
}

static const char *in_comment(html_tokenizer *self, const char *at, const char *end) {
    at = skip_to_byte(at, end, '-');
    self->dashes = 0;
    return at == end ? end : enter(self, COMMENT_END, at);
}

static const char *in_comment_end(html_tokenizer *self, const char *at) {
    if (*at == '-') {
        self->dashes = (uint8_t)MIN(self->dashes + 1, 2);
        return at + 1;
    }
    if (self->dashes == 2 && (*at == '>' || *at == '!'))
        return enter(self, *at == '>' ? DATA : COMMENT_END_BANG, at + 1);
    return enter(self, COMMENT, at);
}

static const char *in_comment_end_bang(html_tokenizer *self, const char *at) {
    return *at == '>' ? enter(self, DATA, at + 1) : enter(self, COMMENT, at);
}

/* Elements whose content is text */

static const char *in_text(html_tokenizer *self, const char *at, const char *end) {
    for (; at < end && *at != '<' && self->script_escape != UNESCAPED; at++) {
        if (*at == '>' && self->dashes == 2)
            self->script_escape = UNESCAPED;
        self->dashes = *at == '-' ? (uint8_t)MIN(self->dashes + 1, 2) : 0;
    }
    if (at < end)
        at = skip_to_byte(at, end, '<');
    return at == end ? end : enter(self, TEXT_LESS_THAN, at + 1);
}

static const char *in_text_less_than(html_tokenizer *self, const char *at) {
    self->dashes = 0;
    self->name_size = 0;
    self->tag.is_end = *at == '/';
    if (*at == '/')
        return enter(self, TEXT_TAG_NAME, at + 1);
    if (*at == '!' && self->text_element == HTML_SCRIPT && self->script_escape == UNESCAPED)
        return enter(self, SCRIPT_ESCAPE_START, at + 1);
    return enter(self, self->script_escape == ESCAPED ? TEXT_TAG_NAME : TEXT, at);
}

static const char *in_text_tag_name(html_tokenizer *self, const char *at) {
    span name = element_names[self->text_element];
    if (self->name_size < name.size && ascii_lower(*at) == name.data[self->name_size]) {
        self->name_size++;
        return at + 1;
    }
    if (self->name_size < name.size || !is_in(*at, ENDS_NAME))
        return enter(self, TEXT, at);
    if (self->tag.is_end && self->script_escape != DOUBLE_ESCAPED)
        return tag_named(self, self->text_element, at);
    self->script_escape = self->tag.is_end ? ESCAPED : DOUBLE_ESCAPED;
    return enter(self, TEXT, at);
}

static const char *in_script_escape_start(html_tokenizer *self, const char *at) {
    if (*at != '-')
        return enter(self, TEXT, at);
    if (++self->dashes < 2)
        return at + 1;
    self->script_escape = ESCAPED;
    return enter(self, TEXT, at + 1);
}

static const char *step(html_tokenizer *self, const char *at, const char *end) {
    switch ((enum state)self->state) {
    case DATA:
        return in_data(self, at, end);
    case TAG_OPEN:
        return in_tag_open(self, at);
    case END_TAG_OPEN:
        return in_end_tag_open(self, at);
    case TAG_NAME:
        return in_tag_name(self, at, end);
    case BEFORE_ATTRIBUTE:
        return in_before_attribute(self, at);
    case ATTRIBUTE_NAME:
        return in_attribute_name(self, at, end);
    case AFTER_ATTRIBUTE_NAME:
        return in_after_attribute_name(self, at);
    case BEFORE_VALUE:
        return in_before_value(self, at);
    case QUOTED_VALUE:
        return in_quoted_value(self, at, end);
    case UNQUOTED_VALUE:
        return in_unquoted_value(self, at, end);
    case SELF_CLOSING:
        return in_self_closing(self, at);
    case DECLARATION:
        return in_declaration(self, at);
    case BOGUS_COMMENT:
        return in_bogus_comment(self, at, end);
    case COMMENT_START:
        return in_comment_start(self, at);
    case COMMENT:
        return in_comment(self, at, end);
    case COMMENT_END:
        return in_comment_end(self, at);
    case COMMENT_END_BANG:
        return in_comment_end_bang(self, at);
    case TEXT:
        return in_text(self, at, end);
    case TEXT_LESS_THAN:
        return in_text_less_than(self, at);
    case TEXT_TAG_NAME:
        return in_text_tag_name(self, at);
    case SCRIPT_ESCAPE_START:
        return in_script_escape_start(self, at);
    case PLAINTEXT:
        break;
    }
    return end;
}

void html_tokenizer_start(html_tokenizer *tokenizer, bool is_xml) {
    memset(tokenizer, 0, offsetof(html_tokenizer, values));
    tokenizer->is_xml = is_xml;
    for (size_t i = 1; i < HTML_ELEMENT_COUNT; i++)
        tokenizer->sizes_by_initial[element_names[i].data[0] - 'a'] |= 1U << element_names[i].size;
}

const html_tag *html_tokenizer_next(html_tokenizer *tokenizer, span *input) {
    if (input->size == 0)
        return NULL;
    const char *at = input->data, *end = at + input->size;
    tokenizer->is_complete = false;
    while (at < end && !tokenizer->is_complete)
        at = step(tokenizer, at, end);
    *input = span_make(at, (size_t)(end - at));
    return tokenizer->is_complete ? &tokenizer->tag : NULL;
}
