/* Prints a survey's last round to stdout. */
#pragma once

#include "cli/probe/survey.h"

/* A table for each mechanism. */
void matrix_print(const survey *state);

/* One line, with no verdict on servers that are down. */
void matrix_print_totals(const survey *state);
void matrix_print_json(const survey *state);
