#include "base/http/http_date.h"

#include "base/core/cursor.h"

#include <time.h>

static const char *const month_names[] = {"Jan", "Feb", "Mar", "Apr", "May", "Jun",
                                          "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"};
static const char *const day_names[] = {"Sunday",   "Monday", "Tuesday", "Wednesday",
                                        "Thursday", "Friday", "Saturday"};

/* Takes `literal` if it comes next, in any case. */
static inline bool skip(cursor *at, span literal) {
    if (at->rest.size < literal.size)
        return false;
    for (size_t i = 0; i < literal.size; i++)
        if (ascii_lower(at->rest.data[i]) != ascii_lower(literal.data[i]))
            return false;
    cursor_bytes(at, literal.size);
    return true;
}

static inline void expect(cursor *at, span literal) {
    at->failed |= !skip(at, literal);
}

static inline int take_digits(cursor *at, size_t count) {
    span digits = cursor_bytes(at, count);
    int value = 0;
    for (size_t i = 0; i < digits.size; i++) {
        at->failed |= !ascii_is_digit(digits.data[i]);
        value = value * 10 + (digits.data[i] - '0');
    }
    return value;
}

/* Takes the first three letters of one of `names`, and returns its index. */
static int take_name(cursor *at, const char *const *names, int count) {
    span text = cursor_bytes(at, 3);
    for (int i = 0; i < count && !at->failed; i++)
        if (ascii_lower(text.data[2]) == names[i][2] && ascii_lower(text.data[1]) == names[i][1] &&
            ascii_lower(text.data[0]) == ascii_lower(names[i][0]))
            return i;
    at->failed = true;
    return 0;
}

static void take_time(cursor *at, struct tm *parts) {
    expect(at, SPAN(" "));
    parts->tm_hour = take_digits(at, 2);
    expect(at, SPAN(":"));
    parts->tm_min = take_digits(at, 2);
    expect(at, SPAN(":"));
    parts->tm_sec = take_digits(at, 2);
}

static struct tm parts_of(int64_t seconds) {
    time_t moment = (time_t)seconds;
    struct tm parts = {0};
    gmtime_r(&moment, &parts);
    return parts;
}

/* RFC 9110 §5.6.7: never more than 50 years ahead. */
static int full_year(int two_digits, int64_t now_s) {
    int latest = parts_of(now_s).tm_year + 1900 + 50;
    return latest - (latest - two_digits) % 100;
}

/* By arithmetic, since timegm takes a lock. False for a day that the month does not have. */
static bool days_since_1970(int year, int month, int day, int64_t *days) {
    static const int days_before[] = {0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365};
    bool leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    /* Shifted by one whole cycle of leap years, so that the year 0 does not lead to dividing a
     * negative number. */
    int64_t past = year + 400 - 1, days_to_1970 = 146097 + 719162;
    *days = past * 365 + past / 4 - past / 100 + past / 400 - days_to_1970 + days_before[month] +
            (leap && month > 1) + day - 1;
    return day >= 1 && day <= days_before[month + 1] - days_before[month] + (leap && month == 1);
}

/* "09 Sep 2001 01:46:40 GMT", or RFC 850's "09-Sep-01 01:46:40 GMT". Returns the year. */
static int take_date_with_zone(cursor *at, int64_t now_s, struct tm *parts) {
    parts->tm_mday = take_digits(at, 2);
    bool is_rfc_850 = span_starts_with(at->rest, SPAN("-"));
    span separator = span_make(is_rfc_850 ? "-" : " ", 1);
    expect(at, separator);
    parts->tm_mon = take_name(at, month_names, COUNT_OF(month_names));
    expect(at, separator);
    int year = is_rfc_850 ? full_year(take_digits(at, 2), now_s) : take_digits(at, 4);
    take_time(at, parts);
    expect(at, SPAN(" GMT"));
    return year;
}

/* " Sep  9 01:46:40 2001". Returns the year. */
static int take_asctime_date(cursor *at, struct tm *parts) {
    expect(at, SPAN(" "));
    parts->tm_mon = take_name(at, month_names, COUNT_OF(month_names));
    expect(at, SPAN(" "));
    parts->tm_mday = take_digits(at, skip(at, SPAN(" ")) ? 1 : 2);
    take_time(at, parts);
    expect(at, SPAN(" "));
    return take_digits(at, 4);
}

bool http_date_parse(span text, int64_t now_s, int64_t *seconds) {
    cursor at = cursor_over(text);
    int weekday = take_name(&at, day_names, COUNT_OF(day_names));
    skip(&at, span_of(day_names[weekday] + 3)); /* the name may be spelled out */

    struct tm parts = {0};
    int year = skip(&at, SPAN(", ")) ? take_date_with_zone(&at, now_s, &parts)
                                     : take_asctime_date(&at, &parts);
    int64_t days;
    if (at.failed || at.rest.size > 0 ||
        !days_since_1970(year, parts.tm_mon, parts.tm_mday, &days) || parts.tm_hour > 23 ||
        parts.tm_min > 59 || parts.tm_sec > 60)
        return false;
    /* A leap second stays within its day, and so within its year. */
    *seconds = days * 86400 + parts.tm_hour * 3600 + parts.tm_min * 60 + MIN(parts.tm_sec, 59);
    return true;
}

span http_date_format(memory_arena *arena, int64_t seconds) {
    struct tm parts = parts_of(seconds);
    return arena_printf(arena, "%.3s, %02d %s %04d %02d:%02d:%02d GMT", day_names[parts.tm_wday],
                        parts.tm_mday, month_names[parts.tm_mon], parts.tm_year + 1900,
                        parts.tm_hour, parts.tm_min, parts.tm_sec);
}
