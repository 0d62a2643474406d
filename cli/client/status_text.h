/* Prints the answer to GET /v1/status for a terminal. It takes any JSON, and leaves out what the
 * node did not send, as one of an earlier release does not. */
#pragma once

#include <jansson.h>

/* With only the first rows of a long table, which are those that need attention. */
void status_text_print(const json_t *status);

/* With every row, and each site's routes. */
void status_text_print_all(const json_t *status);
