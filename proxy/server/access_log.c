#include "proxy/server/access_log.h"

#include "base/config/config.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"

#include <fcntl.h>
#include <inttypes.h>
#include <time.h>
#include <unistd.h>

static const size_t QUEUE_BYTES = 8 * MIB;

METRIC_COUNTER(lines_dropped, METRICS_PROXY, "tlsfarm_access_log_lines_dropped_total",
               "Access log lines dropped because the file did not take them in time.");

static void access_log_options_finish(config *file, void *loaded) {
    access_log_options *options = loaded;
    /* `access_log: off` is what people write, and must not make a file of that name. */
    static const char *const words_for_off[] = {"off", "false", "no"};
    for (size_t i = 0; i < COUNT_OF(words_for_off); i++) {
        if (span_equal_nocase(span_of(options->path),
                              span_of(config_path(file, words_for_off[i])))) {
            options->path = NULL;
            return;
        }
    }
    const char *slash = strrchr(options->path, '/');
    span folder = slash ? span_make(options->path, (size_t)(slash - options->path) + 1) : SPAN(".");
    if (access(arena_copy(config_arena(file), folder).data, F_OK) != 0)
        config_fault(file, &options->path, "access_log: there is no folder %.*s; make it",
                     SPAN_ARG(folder));
}

static const char *const format_names[] = {"combined", "json", NULL};

static const option rows[] = {
    {"path", OPTION_PATH, offsetof(access_log_options, path), .required = true,
     .help = "The file to append to, `/dev/stdout`, or `off`. SIGUSR1 reopens it."},
    {"format", OPTION_CHOICE, offsetof(access_log_options, format), .choices = format_names,
     .fallback = "combined",
     .help = "The common format of web servers, or a JSON object with more fields."},
};

const option_table access_log_option_table = {OPTION_ROWS(access_log_options, rows),
                                              .shorthand = "path",
                                              .finish = access_log_options_finish};

/* Under systemd stdout is a socket, which cannot be opened by name. And opening without blocking
 * refuses a FIFO that nobody reads, instead of hanging. */
static int open_for_appending(const char *path) {
    if (strcmp(path, "/dev/stdout") == 0)
        return fcntl(STDOUT_FILENO, F_DUPFD_CLOEXEC, 3);
    int fd = open(path, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC | O_NONBLOCK, 0640);
    if (fd >= 0)
        fcntl(fd, F_SETFL, O_APPEND);
    return fd;
}

bool access_log_open(access_log *log, const access_log_options *options, fault *why) {
    if (!options->path)
        return true;
    int fd = open_for_appending(options->path);
    if (fd < 0)
        return fault_set_errno(why, "cannot open the access log %s", options->path);
    if (log->writer)
        line_writer_switch(log->writer, fd);
    else
        log->writer = line_writer_start(fd, QUEUE_BYTES, log_lost_lines);
    return true;
}

void access_log_close(access_log *log) {
    if (log->writer)
        line_writer_stop(log->writer);
    log->writer = NULL;
}

static span protocol_of(const request *req) {
    static const span names[] = {[HTTP_1_1] = SPAN_INIT("HTTP/1.1"),
                                 [HTTP_1_0] = SPAN_INIT("HTTP/1.0"),
                                 [HTTP_2] = SPAN_INIT("HTTP/2.0")};
    return req->head.method.size > 0 ? names[req->head.version] : SPAN("");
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
    append_time(line, " - - [%d/%b/%Y:%H:%M:%S +0000] \"", entry->wall_ms);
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

static void format_json(buffer *line, const access_entry *entry) {
    const request *req = entry->req;
    append_time(line, "{\"time\":\"%Y-%m-%dT%H:%M:%S", entry->wall_ms);
    buffer_printf(line, ".%03uZ\"", (unsigned)(entry->wall_ms % 1000));
    append_json_text(line, "client", req->remote_addr_text);
    append_json_text(line, "host", req->authority);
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

void access_log_write(access_log *log, access_log_format format, const access_entry *entry) {
    buffer line = {0};
    (format == ACCESS_LOG_JSON ? format_json : format_combined)(&line, entry);
    buffer_append(&line, SPAN("\n"));
    if (!line_writer_add(log->writer, buffer_span(&line))) {
        metric_add(&lines_dropped, 1);
        log_limited(LOG_WARNING, "the access log's file is too slow: dropping lines");
    }
    buffer_free(&line);
}
