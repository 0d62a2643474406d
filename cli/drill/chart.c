#include "cli/drill/chart.h"

#include "cli/drill/report.h"

#include <inttypes.h>
#include <math.h>

/* Three panels on one time axis, in the SVG's own units. */
enum {
    WIDTH = 1000,
    LEFT = 64,
    RIGHT = WIDTH - 12,
    MARKER_Y = 14,
    RATE_TOP = 62,
    RATE_HEIGHT = 150,
    LANES_TOP = RATE_TOP + RATE_HEIGHT + 44,
    LANE_PITCH = 19,
    LATENCY_TOP = LANES_TOP + TESTBED_PROXIES * LANE_PITCH + 40,
    LATENCY_HEIGHT = 120,
    BOTTOM = LATENCY_TOP + LATENCY_HEIGHT,
    HEIGHT = BOTTOM + 26,
    MARKER_RADIUS = 9,
};

const char chart_style[] =
    "svg{width:100%;min-width:640px;display:block}"
    "svg text{font-size:12px;fill:var(--soft)}"
    "svg .heading{font-size:13px;font-weight:600;fill:var(--ink)}"
    "svg .heading,svg .key{paint-order:stroke;stroke:var(--card);stroke-width:4px}"
    ".end{text-anchor:end}.middle{text-anchor:middle}.grid{stroke:var(--line)}"
    ".fault{fill:var(--fault)}.event{stroke:var(--soft);stroke-dasharray:2 4;fill:none}"
    ".marker{fill:var(--ink)}svg .number{fill:var(--card);font-size:11px;font-weight:600}"
    ".resumed{fill:var(--good)}.new{fill:var(--plain)}.missed{fill:var(--warn)}"
    ".failed{fill:var(--bad)}.lane,.p50{fill:var(--accent)}.p99{fill:var(--second)}"
    "path.p50,path.p99{fill:none;stroke-width:2;stroke-linejoin:round;stroke-linecap:round}"
    "path.p50{stroke:var(--accent)}path.p99{stroke:var(--second)}";

typedef struct series {
    const char *style, *label;
    size_t offset; /* of its uint64_t in a request_stats */
} series;

static const series outcomes[] = {
    {"resumed", "resumed", offsetof(request_stats, served_resumed)},
    {"new", "new session", offsetof(request_stats, served_new)},
    {"missed", "not resumed", offsetof(request_stats, served_not_resumed)},
    {"failed", "failed", offsetof(request_stats, failed)},
};

static const series latencies[] = {
    {"p50", "median", offsetof(request_stats, p50_us)},
    {"p99", "p99", offsetof(request_stats, p99_us)},
};

typedef struct canvas {
    buffer *out;
    const drill_summary *summary;
    double slot_width;
} canvas;

static uint64_t value_of(const series *drawn, const request_stats *slot) {
    return *(const uint64_t *)(const void *)((const char *)slot + drawn->offset);
}

static double x_of_slot(const canvas *sheet, double slot) {
    return MIN(LEFT + slot * sheet->slot_width, RIGHT);
}

static double x_of_time(const canvas *sheet, uint64_t at_us) {
    return x_of_slot(sheet, (double)at_us / (double)sheet->summary->slot_us);
}

/* The least of 1, 2, 5, 10, 20 and so on that is not below `value`. */
static double round_up_nicely(double value) {
    double power = pow(10, floor(log10(MAX(value, 1))));
    double factor = value / power;
    return power * (factor <= 1 ? 1 : factor <= 2 ? 2 : factor <= 5 ? 5 : 10);
}

static void write_heading(const canvas *sheet, int top, const char *title, const series *keys,
                          size_t key_count) {
    buffer_printf(sheet->out, "<text class='heading' x='%d' y='%d'>%s</text>\n", LEFT, top - 12,
                  title);
    int x = RIGHT;
    for (size_t i = key_count; i-- > 0;) {
        x -= 26 + 7 * (int)strlen(keys[i].label);
        buffer_printf(sheet->out,
                      "<rect class='%s' x='%d' y='%d' width='10' height='10' rx='2'/>"
                      "<text class='key' x='%d' y='%d'>%s</text>\n",
                      keys[i].style, x, top - 21, x + 14, top - 12, keys[i].label);
    }
}

static void write_grid_line(const canvas *sheet, double y, double value, const char *unit) {
    buffer_printf(sheet->out,
                  "<path class='grid' d='M%d %.1fH%d'/>"
                  "<text class='end' x='%d' y='%.1f'>%g%s</text>\n",
                  LEFT, y, RIGHT, LEFT - 8, y + 4, value, unit);
}

static void write_bar(const canvas *sheet, size_t slot, double request_height) {
    double y = RATE_TOP + RATE_HEIGHT;
    for (size_t i = 0; i < COUNT_OF(outcomes); i++) {
        uint64_t count = value_of(&outcomes[i], &sheet->summary->slots[slot]);
        if (count == 0)
            continue;
        double height = MAX((double)count * request_height, 2); /* a lone failure must show */
        y -= height;
        buffer_printf(sheet->out,
                      "<rect class='%s' x='%.1f' y='%.1f' width='%.1f' height='%.1f'>"
                      "<title>%" PRIu64 " %s</title></rect>",
                      outcomes[i].style, x_of_slot(sheet, (double)slot) + 1, y,
                      sheet->slot_width - 2, height, count, outcomes[i].label);
    }
    buffer_append(sheet->out, SPAN("\n"));
}

static void write_rates(const canvas *sheet) {
    const drill_summary *summary = sheet->summary;
    double slots_per_second = 1e6 / (double)summary->slot_us, peak = 1;
    for (size_t i = 0; i < summary->slot_count; i++)
        peak = MAX(peak, (double)summary->slots[i].requests * slots_per_second);
    double step = round_up_nicely(peak / 5), ceiling = ceil(peak / step) * step;

    write_heading(sheet, RATE_TOP, "Connections a second", outcomes, COUNT_OF(outcomes));
    for (int i = 0; i * step <= ceiling; i++)
        write_grid_line(sheet, RATE_TOP + RATE_HEIGHT * (1 - i * step / ceiling), i * step, "");
    for (size_t i = 0; i < summary->slot_count; i++)
        write_bar(sheet, i, RATE_HEIGHT * slots_per_second / ceiling);
}

static void write_lane(const canvas *sheet, size_t lane, double y, uint64_t busiest) {
    const drill_summary *summary = sheet->summary;
    buffer_printf(sheet->out, "<text class='end' x='%d' y='%.1f'>%s</text>", LEFT - 8, y + 12,
                  node_name((node_id)(NODE_PROXY_1 + lane)));
    for (size_t i = 0; i < summary->slot_count; i++) {
        uint64_t count = summary->slots[i].served_by[lane];
        if (count > 0)
            buffer_printf(sheet->out,
                          "<rect class='lane' x='%.1f' y='%.1f' width='%.1f' height='%d' "
                          "opacity='%.2f'><title>%" PRIu64 " requests</title></rect>",
                          x_of_slot(sheet, (double)i) + 1, y, sheet->slot_width - 2, LANE_PITCH - 3,
                          0.15 + 0.85 * (double)count / (double)busiest, count);
    }
    buffer_append(sheet->out, SPAN("\n"));
}

static void write_lanes(const canvas *sheet) {
    const drill_summary *summary = sheet->summary;
    uint64_t busiest = 1;
    for (size_t i = 0; i < summary->slot_count; i++)
        for (size_t lane = 0; lane < TESTBED_PROXIES; lane++)
            busiest = MAX(busiest, summary->slots[i].served_by[lane]);

    size_t lanes = TESTBED_PROXIES - (summary->whole.served_by[TESTBED_PROXIES - 1] == 0);
    write_heading(sheet, LANES_TOP, "Which proxy served them", NULL, 0);
    for (size_t lane = 0; lane < lanes; lane++)
        write_lane(sheet, lane, LANES_TOP + (double)lane * LANE_PITCH, busiest);
}

/* The axis runs from 10^`low` to 10^`high` microseconds. */
static double y_of_latency(double power, double low, double high) {
    return BOTTOM - LATENCY_HEIGHT * (MAX(power, low) - low) / (high - low);
}

static void write_latency_line(const canvas *sheet, const series *drawn, double low, double high) {
    buffer_printf(sheet->out, "<path class='%s' d='", drawn->style);
    bool is_drawing = false;
    for (size_t i = 0; i < sheet->summary->slot_count; i++) {
        uint64_t latency_us = value_of(drawn, &sheet->summary->slots[i]);
        if (latency_us > 0)
            buffer_printf(sheet->out, "%c%.1f %.1f%s", is_drawing ? 'L' : 'M',
                          x_of_slot(sheet, (double)i + 0.5),
                          y_of_latency(log10((double)latency_us), low, high),
                          is_drawing ? "" : "h0");
        is_drawing = latency_us > 0;
    }
    buffer_append(sheet->out, SPAN("'/>\n"));
}

static void write_latencies(const canvas *sheet) {
    const request_stats *whole = &sheet->summary->whole;
    int low = whole->p50_us < 2000 ? 2 : 3;
    int high = (int)ceil(log10((double)MAX(whole->max_us, 10000)));

    write_heading(sheet, LATENCY_TOP, "From connect to the reply's end", latencies,
                  COUNT_OF(latencies));
    for (int power = low; power <= high; power++)
        write_grid_line(sheet, y_of_latency(power, low, high),
                        pow(10, power < 6 ? power - 3 : power - 6), power < 6 ? " ms" : " s");
    for (size_t i = COUNT_OF(latencies); i-- > 0;)
        write_latency_line(sheet, &latencies[i], low, high);
}

static void write_time_axis(const canvas *sheet) {
    uint64_t length_us = sheet->summary->slot_count * sheet->summary->slot_us;
    uint64_t step_s = (uint64_t)round_up_nicely((double)length_us / 1e6 / 15);
    for (uint64_t at_s = 0; at_s * 1000000 <= length_us; at_s += step_s)
        buffer_printf(sheet->out, "<text class='middle' x='%.1f' y='%d'>%" PRIu64 " s</text>",
                      x_of_time(sheet, at_s * 1000000), BOTTOM + 20, at_s);
}

/* Numbered as the page lists them. Markers that would overlap step aside. */
static void write_events(const canvas *sheet, const timeline *record) {
    double free_from = 0;
    for (size_t i = 0; i < record->event_count; i++) {
        double x = x_of_time(sheet, record->events[i].at_us), marker_x = MAX(x, free_from);
        free_from = marker_x + 2 * MARKER_RADIUS + 2;
        buffer_printf(sheet->out,
                      "<path class='event' d='M%.1f %dL%.1f %dV%d'/>"
                      "<circle class='marker' cx='%.1f' cy='%d' r='%d'/>"
                      "<text class='number middle' x='%.1f' y='%d'>%zu</text>\n",
                      marker_x, MARKER_Y, x, MARKER_Y + 20, BOTTOM, marker_x, MARKER_Y,
                      MARKER_RADIUS, marker_x, MARKER_Y + 4, i + 1);
    }
}

void chart_write(buffer *out, const drill *run) {
    canvas sheet = {out, &run->summary, (double)(RIGHT - LEFT) / (double)run->summary.slot_count};
    double from = x_of_time(&sheet, run->record.fault_start_us);
    buffer_printf(out,
                  "<svg viewBox='0 0 %d %d' role='img' aria-label='Timeline of the drill'>\n"
                  "<rect class='fault' x='%.1f' y='%d' width='%.1f' height='%d'/>\n",
                  WIDTH, HEIGHT, from, MARKER_Y, x_of_time(&sheet, run->record.fault_end_us) - from,
                  BOTTOM - MARKER_Y);
    write_events(&sheet, &run->record);
    write_rates(&sheet);
    write_lanes(&sheet);
    write_latencies(&sheet);
    write_time_axis(&sheet);
    buffer_append(out, SPAN("</svg>\n"));
}
