/* Regular expressions, by PCRE2. They match bytes, and `.` matches a newline too. The work of one
 * match is bounded. Any number of threads may match with one expression. */
#pragma once

#include "base/core/fault.h"
#include "base/core/span.h"

typedef struct regex regex;

enum { REGEX_GROUPS = 10 };

/* Views of the subject: the whole match, then groups 1 to 9. `data` is NULL for a group that took
 * no part in the match. */
typedef struct regex_groups {
    span items[REGEX_GROUPS];
} regex_groups;

typedef enum regex_result {
    REGEX_NO_MATCH,
    REGEX_MATCH,
    REGEX_GAVE_UP, /* at the limit of work or memory: it is not known whether the subject matches */
} regex_result;

/* Compiles to machine code where the system allows that. */
regex *regex_compile(span pattern, fault *why);
void regex_free(regex *compiled);

/* The pattern as it was written. */
const char *regex_pattern(const regex *compiled);

unsigned regex_group_count(const regex *compiled);

/* Finds the first match. `groups` may be NULL. */
MUST_USE regex_result regex_match(const regex *compiled, span subject, regex_groups *groups);
