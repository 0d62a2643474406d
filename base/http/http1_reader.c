/* A head, and likewise a trailer section, is left in the buffer until it is whole, copied to the
 * arena once, and then given to llhttp in one piece, so every field is a view of that copy.
 *
 * llhttp reads the fields. Line ends, folding and empty names are checked here, since some of its
 * versions let those pass. The request line and the chunks' headers are read without it, since it
 * knows only a fixed list of methods and refuses many legal chunk extensions.
 *
 * A response's head that is refused is repaired and read once more, by the same rules. */
#include "base/http/http1_reader.h"

#include "base/http/http1_repair.h"

/* Bytes that carry nothing: empty lines before a request, or the framing between two chunks. */
enum { LONGEST_OVERHEAD = 4096 };

static http1_status refuse(http1_reader *reader, http1_status refusal, const char *problem) {
    if (reader->refusal == HTTP1_OK) {
        reader->refusal = refusal;
        reader->problem = problem;
    }
    return reader->refusal;
}

static void note_untidy(http1_reader *reader) {
    reader->was_untidy = true;
    reader->keep_alive = false;
}

static int on_reason(llhttp_t *parser, const char *text, size_t size) {
    ((http1_reader *)parser->data)->head->reason = span_make(text, size);
    return 0;
}

static int on_field_name(llhttp_t *parser, const char *text, size_t size) {
    span name = span_make(text, size);
    ((http1_reader *)parser->data)->field = (http_field){http_name_of(name), name, SPAN("")};
    return 0;
}

static int on_field_value(llhttp_t *parser, const char *text, size_t size) {
    ((http1_reader *)parser->data)->field.value = span_trim(span_make(text, size));
    return 0;
}

static http1_status take_framing_field(http1_reader *reader, http_field field) {
    http_head *head = reader->head;
    if (reader->framing == HTTP1_CHUNKED || head->content_length != HTTP_LENGTH_UNKNOWN)
        return refuse(reader, HTTP1_MALFORMED, "more than one Content-Length or Transfer-Encoding");
    if (field.id == HTTP_CONTENT_LENGTH)
        return span_to_u64(field.value, &head->content_length) && head->content_length <= INT64_MAX
                   ? HTTP1_OK
                   : refuse(reader, HTTP1_MALFORMED, "invalid Content-Length");
    reader->framing = HTTP1_CHUNKED;
    if (span_equal_nocase(field.value, SPAN("chunked")))
        return HTTP1_OK;
    /* RFC 9112 §6.1 and §6.3: other codings under chunked are not implemented; without it the end
     * of the body is unknown. */
    span codings = field.value, coding, last = {0};
    size_t count = 0, chunked = 0;
    for (; http_list_next(&codings, &coding); last = coding, count++)
        chunked += span_equal_nocase(coding, SPAN("chunked"));
    return chunked == 1 && span_equal_nocase(last, SPAN("chunked")) && count > 1
               ? refuse(reader, HTTP1_UNKNOWN_CODING, "a transfer coding other than chunked")
               : refuse(reader, HTTP1_MALFORMED, "invalid Transfer-Encoding");
}

static http1_status take_field(http1_reader *reader, http_field field) {
    bool is_framing = field.id == HTTP_CONTENT_LENGTH || field.id == HTTP_TRANSFER_ENCODING;
    http_fields *fields = reader->in_trailers ? &reader->trailers : &reader->head->fields;
    if (field.id == HTTP_OTHER && !http_is_token(field.name))
        return refuse(reader, HTTP1_MALFORMED, "invalid header name");
    if (is_framing)
        return reader->in_trailers ? refuse(reader, HTTP1_MALFORMED, "framing field in trailers")
                                   : take_framing_field(reader, field);
    if (fields->count >= reader->limits->field_count)
        return refuse(reader, HTTP1_TOO_MANY_FIELDS, "too many header lines");
    http_fields_append(fields, reader->arena, field);
    return HTTP1_OK;
}

static int on_field_end(llhttp_t *parser) {
    http1_reader *reader = parser->data;
    return take_field(reader, reader->field) == HTTP1_OK ? 0 : -1;
}

static int on_section_end(llhttp_t *parser) {
    (void)parser;
    return HPE_PAUSED;
}

static const llhttp_settings_t callbacks = {
    .on_status = on_reason,
    .on_header_field = on_field_name,
    .on_header_value = on_field_value,
    .on_header_value_complete = on_field_end,
    .on_headers_complete = on_section_end,
    .on_message_complete = on_section_end,
};

static void reader_start(http1_reader *reader, llhttp_type_t type, const http1_limits *limits,
                         memory_arena *arena) {
    *reader = (http1_reader){.limits = limits, .arena = arena};
    llhttp_init(&reader->parser, type, &callbacks);
    reader->parser.data = reader;
}

void http1_reader_start_request(http1_reader *reader, const http1_limits *limits,
                                memory_arena *arena) {
    reader_start(reader, HTTP_REQUEST, limits, arena);
}

void http1_reader_start_response(http1_reader *reader, const http1_limits *limits,
                                 memory_arena *arena, bool is_head_request) {
    reader_start(reader, HTTP_RESPONSE, limits, arena);
    reader->is_head_request = is_head_request;
    reader->chunk.is_lenient = true;
}

/* HTTP1_OK if a callback paused it, HTTP1_MORE if it took all of `bytes`. */
static http1_status feed(http1_reader *reader, span bytes) {
    llhttp_errno_t error = llhttp_execute(&reader->parser, bytes.data, bytes.size);
    if (error == HPE_OK)
        return HTTP1_MORE;
    if (error != HPE_PAUSED)
        return refuse(reader, HTTP1_MALFORMED, llhttp_get_error_reason(&reader->parser));
    llhttp_resume(&reader->parser);
    return HTTP1_OK;
}

static http1_status feed_section(http1_reader *reader, span section) {
    http1_status status = feed(reader, section);
    return status == HTTP1_MORE ? refuse(reader, HTTP1_MALFORMED, "unfinished head") : status;
}

static http1_status parse_version(http1_reader *reader, span text) {
    if (text.size != 8 || !span_starts_with(text, SPAN("HTTP/")) || !ascii_is_digit(text.data[5]) ||
        text.data[6] != '.' || !ascii_is_digit(text.data[7]))
        return refuse(reader, HTTP1_MALFORMED, "no HTTP version in the first line");
    if (text.data[5] != '1')
        return refuse(reader, HTTP1_UNKNOWN_VERSION, "not HTTP/1.0 or HTTP/1.1");
    reader->head->version = text.data[7] == '0' ? HTTP_1_0 : HTTP_1_1;
    return HTTP1_OK;
}

static http1_status parse_request_line(http1_reader *reader, span line, http_head *head) {
    span method = span_cut(&line, ' ');
    span target = span_cut(&line, ' ');
    if (!http_is_token(method))
        return refuse(reader, HTTP1_MALFORMED, "invalid method");
    if (target.size > reader->limits->target_bytes)
        return refuse(reader, HTTP1_TARGET_TOO_LONG, "the target is too long");
    if (!http_is_target(target))
        return refuse(reader, HTTP1_MALFORMED, "invalid target");
    if (parse_version(reader, line) != HTTP1_OK)
        return reader->refusal;
    head->method = method;
    head->target = target;
    return HTTP1_OK;
}

/* Refuses what cannot become a request, without waiting for an end that may never come. It
 * runs for each piece of a head, however small, and so must not go through all the bytes again. */
static http1_status check_unfinished_request(http1_reader *reader, span bytes) {
    enum { METHOD_BYTES_CHECKED = 32 };
    if (reader->has_checked_first_line)
        return HTTP1_OK;
    span line = span_cut(&bytes, '\n');
    reader->has_checked_first_line = reader->scanned > 0;
    if (reader->has_checked_first_line)
        return parse_request_line(reader, span_first(line, line.size - 1), &(http_head){0});
    span method = span_first(span_cut(&line, ' '), METHOD_BYTES_CHECKED);
    if (method.size > 0 && !http_is_token(method) && !span_equal(method, SPAN("\r")))
        return refuse(reader, HTTP1_MALFORMED, "invalid method");
    return span_cut(&line, ' ').size > reader->limits->target_bytes
               ? refuse(reader, HTTP1_TARGET_TOO_LONG, "the target is too long")
               : HTTP1_OK;
}

static http1_status await_section(http1_reader *reader, span bytes) {
    if (reader->parser.type == HTTP_REQUEST && !reader->in_trailers &&
        check_unfinished_request(reader, bytes) != HTTP1_OK)
        return reader->refusal;
    return bytes.size < reader->limits->head_bytes
               ? HTTP1_MORE
               : refuse(reader, HTTP1_HEAD_TOO_LARGE, "the head is too large");
}

/* `line` is without its LF. NULL if all is well. */
static const char *line_problem(span line) {
    if (line.size == 0 || memchr(line.data, '\r', line.size) != line.data + line.size - 1)
        return "a line that does not end in CR LF";
    if (line.data[0] == ' ' || line.data[0] == '\t' || line.data[0] == ':')
        return "a folded line or an empty header name";
    return NULL;
}

/* Checks each new line, and on meeting the empty one moves the section from `in` to the arena. */
static http1_status take_section(http1_reader *reader, buffer *in, span *section) {
    span bytes = span_first(buffer_span(in), reader->limits->head_bytes);
    for (;;) {
        span rest = span_after(bytes, reader->scanned);
        const char *end = memchr(rest.data, '\n', rest.size);
        if (!end)
            return await_section(reader, bytes);
        span line = span_first(rest, (size_t)(end - rest.data));
        const char *problem = line_problem(line);
        if (problem && reader->parser.type == HTTP_REQUEST)
            return refuse(reader, HTTP1_MALFORMED, problem);
        reader->has_untidy_line |= problem != NULL;
        reader->scanned += line.size + 1;
        if (line.size == 0 || (line.size == 1 && line.data[0] == '\r'))
            break;
    }
    *section = arena_copy(reader->arena, span_first(bytes, reader->scanned));
    buffer_consume(in, reader->scanned);
    reader->scanned = 0;
    return HTTP1_OK;
}

/* RFC 9112 §6.3 and §9.3. */
static http1_status settle_framing(http1_reader *reader, bool is_request) {
    http_head *head = reader->head;
    if (reader->framing == HTTP1_CHUNKED && head->version == HTTP_1_0)
        return refuse(reader, HTTP1_MALFORMED, "Transfer-Encoding in HTTP/1.0");
    /* llhttp takes "chunked" before a tab for another coding, and would not read the trailers. */
    if (reader->framing == HTTP1_CHUNKED && !(reader->parser.flags & F_CHUNKED))
        return refuse(reader, HTTP1_MALFORMED, "invalid Transfer-Encoding");
    /* A 204 that announces a body may well send one. */
    bool may_have_stray_body =
        head->status == 204 &&
        (reader->framing == HTTP1_CHUNKED ||
         (head->content_length != HTTP_LENGTH_UNKNOWN && head->content_length > 0));
    if (!is_request && (reader->is_head_request || !http_status_allows_body(head->status)))
        reader->framing = HTTP1_BY_LENGTH;
    else if (head->content_length != HTTP_LENGTH_UNKNOWN)
        reader->remaining = head->content_length;
    else if (!is_request && reader->framing != HTTP1_CHUNKED)
        reader->framing = HTTP1_UNTIL_CLOSE;

    reader->finished = reader->framing == HTTP1_BY_LENGTH && reader->remaining == 0;
    reader->overhead = 0;
    reader->keep_alive =
        reader->framing != HTTP1_UNTIL_CLOSE && !may_have_stray_body &&
        !http_fields_have_token(&head->fields, HTTP_CONNECTION, SPAN("close")) &&
        (head->version == HTTP_1_1 ||
         http_fields_have_token(&head->fields, HTTP_CONNECTION, SPAN("keep-alive")));
    return HTTP1_OK;
}

static http1_status read_request_head(http1_reader *reader, buffer *in) {
    /* RFC 9112 §2.2: empty lines may come first. */
    while (span_starts_with(buffer_span(in), SPAN("\r\n")) &&
           (reader->overhead += 2) < LONGEST_OVERHEAD)
        buffer_consume(in, 2);

    span section;
    http1_status status = take_section(reader, in, &section);
    if (status != HTTP1_OK)
        return status;
    span line = span_cut(&section, '\n');
    if (parse_request_line(reader, span_first(line, line.size - 1), reader->head) != HTTP1_OK)
        return reader->refusal;
    feed(reader, SPAN("GET / HTTP/1.1\r\n"));
    return feed_section(reader, section) == HTTP1_OK ? settle_framing(reader, true)
                                                     : reader->refusal;
}

static http1_status parse_response_head(http1_reader *reader, span section) {
    if (parse_version(reader, span_first(section, 8)) != HTTP1_OK ||
        feed_section(reader, section) != HTTP1_OK)
        return reader->refusal;
    reader->head->status = reader->parser.status_code;
    if (reader->head->status < 100 || reader->head->status > 999 ||
        !http_is_field_value(reader->head->reason))
        return refuse(reader, HTTP1_MALFORMED, "invalid status line");
    return settle_framing(reader, false);
}

static http1_status check_lines(http1_reader *reader, span section) {
    const char *problem = NULL;
    while (section.size > 0 && !problem)
        problem = line_problem(span_cut(&section, '\n'));
    return problem ? refuse(reader, HTTP1_MALFORMED, problem) : HTTP1_OK;
}

static http1_status parse_repaired_head(http1_reader *reader, span section) {
    http_head *head = reader->head;
    http1_reader_start_response(reader, reader->limits, reader->arena, reader->is_head_request);
    *head = (http_head){.content_length = HTTP_LENGTH_UNKNOWN};
    reader->head = head;
    section = http1_repair_head(reader->arena, section);
    if (check_lines(reader, section) == HTTP1_OK)
        parse_response_head(reader, section);
    note_untidy(reader);
    return reader->refusal;
}

static http1_status read_response_head(http1_reader *reader, buffer *in) {
    if (!span_starts_with(SPAN("HTTP/"), span_first(buffer_span(in), 5)))
        return refuse(reader, HTTP1_NOT_A_RESPONSE, "not an HTTP response");
    span section;
    http1_status status = take_section(reader, in, &section);
    if (status != HTTP1_OK)
        return status;
    if (!reader->has_untidy_line && parse_response_head(reader, section) == HTTP1_OK)
        return HTTP1_OK;
    return parse_repaired_head(reader, section);
}

http1_status http1_read_head(http1_reader *reader, buffer *in, http_head *head) {
    if (reader->refusal != HTTP1_OK)
        return reader->refusal;
    *head = (http_head){.content_length = HTTP_LENGTH_UNKNOWN};
    reader->head = head;
    bool is_request = reader->parser.type == HTTP_REQUEST;
    return is_request ? read_request_head(reader, in) : read_response_head(reader, in);
}

static http1_status repair_trailers(http1_reader *reader, span *section) {
    if (span_equal(*section, SPAN("\r\n")))
        return HTTP1_OK;
    span repaired = http1_repair_trailers(reader->arena, *section);
    if (!span_equal(repaired, *section))
        note_untidy(reader);
    *section = repaired;
    return check_lines(reader, repaired);
}

static http1_status read_trailers(http1_reader *reader, buffer *in) {
    span section;
    http1_status status = take_section(reader, in, &section);
    if (status == HTTP1_OK && reader->parser.type == HTTP_RESPONSE)
        status = repair_trailers(reader, &section);
    if (status == HTTP1_OK)
        status = feed_section(reader, section);
    reader->finished = status == HTTP1_OK;
    return reader->finished ? HTTP1_END : status;
}

/* Consumes framing up to the data of the next chunk, or to the trailers. */
static http1_status skip_chunk_framing(http1_reader *reader, buffer *in) {
    size_t taken = chunk_header_read(&reader->chunk, buffer_span(in));
    reader->overhead += taken;
    if (reader->overhead > LONGEST_OVERHEAD || reader->chunk.state == CHUNK_MALFORMED)
        return refuse(reader, HTTP1_MALFORMED, "invalid or overlong chunk header");
    buffer_consume(in, taken);
    if (reader->chunk.state != CHUNK_AT_DATA)
        return HTTP1_MORE;
    reader->remaining = reader->chunk.size;
    if (reader->chunk.was_untidy)
        note_untidy(reader);
    reader->chunk.state = CHUNK_AFTER_DATA;
    reader->chunk.size = 0;
    reader->overhead = 0;
    reader->in_trailers = reader->remaining == 0;
    if (reader->in_trailers)
        feed(reader, SPAN("0\r\n"));
    return reader->refusal;
}

http1_status http1_read_body(http1_reader *reader, buffer *in, span *bytes) {
    if (reader->refusal != HTTP1_OK)
        return reader->refusal;
    if (reader->finished)
        return HTTP1_END;
    if (reader->framing == HTTP1_CHUNKED && reader->remaining == 0) {
        http1_status status = reader->in_trailers ? HTTP1_OK : skip_chunk_framing(reader, in);
        if (status != HTTP1_OK)
            return status;
        if (reader->in_trailers)
            return read_trailers(reader, in);
    }
    *bytes = buffer_span(in);
    if (reader->framing != HTTP1_UNTIL_CLOSE)
        *bytes = span_first(*bytes, reader->remaining);
    return bytes->size > 0 ? HTTP1_OK : HTTP1_MORE;
}

void http1_consume_body(http1_reader *reader, buffer *in, size_t size) {
    buffer_consume(in, size);
    if (reader->framing == HTTP1_UNTIL_CLOSE)
        return;
    reader->remaining -= size;
    if (reader->framing == HTTP1_BY_LENGTH)
        reader->finished = reader->remaining == 0;
}

bool http1_body_is_done(const http1_reader *reader) {
    return reader->finished;
}
