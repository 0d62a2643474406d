#include "proxy/server/access_log.h"

#include "proxy/server/log_files.h"

#include <inttypes.h>
#include <time.h>

static span protocol_of(const request *req) {
    return req->head.method.size > 0 ? http_version_name(req->head.version) : SPAN("");
}

static void append_time(buffer *line, const char *format, uint64_t wall_ms) {
    enum { LONGEST = 40 };
    time_t seconds = (time_t)(wall_ms / 1000);
    struct tm parts;
    buffer_commit(
        line, strftime(buffer_reserve(line, LONGEST), LONGEST, format, gmtime_r(&seconds, &parts)));
}

static void append_combined_header(buffer *line, const request *req, http_name id) {
    span value = http_fields_get(&req->head.fields, id);
    buffer_append(line, SPAN(" \""));
    buffer_append_escaped(line, value.size > 0 ? value : SPAN("-"));
    buffer_append(line, SPAN("\""));
}

static void format_combined(buffer *line, const access_entry *entry) {
    const request *req = entry->req;
    buffer_append(line, req->remote_addr_text);
    buffer_append(line, SPAN(" - "));
    buffer_append_escaped(line, req->user.size > 0 ? req->user : SPAN("-"));
    append_time(line, " [%d/%b/%Y:%H:%M:%S +0000] \"", entry->wall_ms);
    if (req->head.method.size > 0) {
        buffer_append_escaped(line, req->head.method);
        buffer_append(line, SPAN(" "));
        buffer_append_escaped(line, entry->target);
        buffer_append(line, SPAN(" "));
        buffer_append(line, protocol_of(req));
    } else {
        buffer_append(line, SPAN("-"));
    }
    buffer_printf(line, "\" %u %" PRIu64, entry->status, entry->bytes_sent);
    append_combined_header(line, req, HTTP_REFERER);
    append_combined_header(line, req, HTTP_USER_AGENT);
}

/* Header bytes need not be UTF-8, so each one outside ASCII becomes the code point of that number.
 */
static void append_json_text(buffer *line, const char *name, span text) {
    buffer_printf(line, ",\"%s\":\"", name);
    for (size_t i = 0; i < text.size; i++) {
        uint8_t c = (uint8_t)text.data[i];
        if (c < ' ' || c > '~')
            buffer_printf(line, "\\u%04x", c);
        else if (c == '"' || c == '\\')
            buffer_printf(line, "\\%c", c);
        else
            buffer_append(line, span_make(&c, 1));
    }
    buffer_append(line, SPAN("\""));
}

static void append_json_origin(buffer *line, const request *req) {
    const origin_attempt *attempt = req->attempt;
    append_json_text(line, "origin", attempt->address);
    if (attempt->status != 0)
        buffer_printf(line, ",\"origin_status\":%u", attempt->status);
    buffer_printf(line, ",\"origin_ms\":%.3f",
                  (double)origin_attempt_us(attempt, loop_now_us(req->loop)) / 1000);
}

static void format_json(buffer *line, const access_entry *entry) {
    const request *req = entry->req;
    append_time(line, "{\"time\":\"%Y-%m-%dT%H:%M:%S", entry->wall_ms);
    buffer_printf(line, ".%03uZ\"", (unsigned)(entry->wall_ms % 1000));
    append_json_text(line, "client", req->remote_addr_text);
    append_json_text(line, "host", request_sent_authority(req));
    append_json_text(line, "method", req->head.method);
    append_json_text(line, "target", entry->target);
    append_json_text(line, "protocol", protocol_of(req));
    buffer_printf(line,
                  ",\"status\":%u,\"bytes_sent\":%" PRIu64 ",\"bytes_received\":%" PRIu64
                  ",\"duration_ms\":%.3f",
                  entry->status, entry->bytes_sent, entry->bytes_received,
                  (double)entry->duration_us / 1000);
    if (req->has_grpc_status)
        buffer_printf(line, ",\"grpc_status\":%u", req->grpc_status);
    append_json_text(line, "request_id", request_id(entry->req));
    if (req->user.size > 0)
        append_json_text(line, "user", req->user);
    if (req->attempt)
        append_json_origin(line, req);
    append_json_text(line, "cache", req->cache_status);
    append_json_text(line, "referer", http_fields_get(&req->head.fields, HTTP_REFERER));
    append_json_text(line, "user_agent", http_fields_get(&req->head.fields, HTTP_USER_AGENT));
    if (entry->tls) {
        append_json_text(line, "tls_version", span_of(entry->tls->version));
        append_json_text(line, "tls_cipher", span_of(entry->tls->cipher));
        append_json_text(line, "session", entry->tls->session_handle);
        buffer_printf(line, ",\"resumed\":%s", entry->tls->resumed ? "true" : "false");
    }
    buffer_append(line, SPAN("}"));
}

static void format_template(buffer *line, const access_log_format *format,
                            const access_entry *entry) {
    const request_outcome outcome = {entry->status, entry->bytes_sent, entry->duration_us,
                                     entry->wall_ms};
    entry->req->outcome = &outcome;
    template_append(line, &format->line, entry->req, format->place);
    entry->req->outcome = NULL;
}

void access_log_write(const access_log_options *log, const access_entry *entry) {
    buffer line = {0};
    if (log->format.style == ACCESS_LOG_TEMPLATE)
        format_template(&line, &log->format, entry);
    else
        (log->format.style == ACCESS_LOG_JSON ? format_json : format_combined)(&line, entry);
    buffer_append(&line, SPAN("\n"));
    log_file_add(log->file, buffer_span(&line));
    buffer_free(&line);
}
