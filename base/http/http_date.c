#include "base/http/http_date.h"

#include <time.h>

static const char *const month_names[] = {"Jan", "Feb", "Mar", "Apr", "May", "Jun",
                                          "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"};
static const char *const day_names[] = {"Sunday",   "Monday", "Tuesday", "Wednesday",
                                        "Thursday", "Friday", "Saturday"};

/* What follows the day's name in each form. D, Y, h, m and s are digits, N is the month's name, and
 * d is a digit or a space. */
static const char *const forms[] = {
    ", DD NNN YYYY hh:mm:ss GMT",
    ", DD-NNN-YY hh:mm:ss GMT",
    " NNN dD hh:mm:ss YYYY",
};

static int month_of(span name) {
    for (size_t i = 0; i < COUNT_OF(month_names); i++)
        if (span_equal_nocase(name, span_of(month_names[i])))
            return (int)i;
    return -1;
}

static int *part_for(struct tm *parts, char letter) {
    switch (letter) {
    case 'd':
    case 'D':
        return &parts->tm_mday;
    case 'Y':
        return &parts->tm_year;
    case 'h':
        return &parts->tm_hour;
    case 'm':
        return &parts->tm_min;
    case 's':
        return &parts->tm_sec;
    default:
        return NULL;
    }
}

static bool match_form(const char *form, span text, struct tm *parts) {
    *parts = (struct tm){0};
    if (text.size != strlen(form))
        return false;
    for (size_t i = 0; i < text.size; i++) {
        char c = text.data[i];
        int *part = part_for(parts, form[i]);
        if (part && ascii_is_digit(c))
            *part = *part * 10 + (c - '0');
        else if (part ? form[i] != 'd' || c != ' '
                      : form[i] != 'N' && ascii_lower(c) != ascii_lower(form[i]))
            return false;
    }
    parts->tm_mon = month_of(span_make(text.data + strcspn(form, "N"), 3));
    return parts->tm_mon >= 0;
}

static bool take_day_name(span *text) {
    for (size_t i = 0; i < COUNT_OF(day_names); i++) {
        span name = span_of(day_names[i]);
        if (!span_starts_with_nocase(*text, name))
            name.size = 3;
        if (span_starts_with_nocase(*text, name)) {
            *text = span_after(*text, name.size);
            return true;
        }
    }
    return false;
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

bool http_date_parse(span text, int64_t now_s, int64_t *seconds) {
    if (!take_day_name(&text))
        return false;
    for (size_t i = 0; i < COUNT_OF(forms); i++) {
        struct tm parts;
        if (!match_form(forms[i], text, &parts))
            continue;
        int year = strstr(forms[i], "YYYY") ? parts.tm_year : full_year(parts.tm_year, now_s);
        int64_t days;
        if (!days_since_1970(year, parts.tm_mon, parts.tm_mday, &days) || parts.tm_hour > 23 ||
            parts.tm_min > 59 || parts.tm_sec > 60)
            return false;
        /* A leap second stays within its day, and so within its year. */
        *seconds = days * 86400 + parts.tm_hour * 3600 + parts.tm_min * 60 + MIN(parts.tm_sec, 59);
        return true;
    }
    return false;
}

span http_date_format(memory_arena *arena, int64_t seconds) {
    struct tm parts = parts_of(seconds);
    return arena_printf(arena, "%.3s, %02d %s %04d %02d:%02d:%02d GMT", day_names[parts.tm_wday],
                        parts.tm_mday, month_names[parts.tm_mon], parts.tm_year + 1900,
                        parts.tm_hour, parts.tm_min, parts.tm_sec);
}
