/* Unit tests register themselves with CUnit; each file is a suite.
 *
 *     TEST(test_empty_buffer_holds_no_memory) { CU_ASSERT_PTR_NULL(queue.block); }
 */
#pragma once

#include "base/core/span.h"

#include <CUnit/CUnit.h>

void unit_register(const char *file, const char *name, void (*run)(void));

#define TEST(name)                                                                                 \
    static void name(void);                                                                        \
    __attribute__((constructor)) static void name##_register(void) {                               \
        unit_register(__FILE__, #name, name);                                                      \
    }                                                                                              \
    static void name(void)

/* Ends the test if the condition fails. Unlike CUnit's fatal assertions, the analyzer follows it.
 */
#define REQUIRE(condition) ((condition) ? (void)0 : unit_fail(#condition, __FILE__, __LINE__))
_Noreturn void unit_fail(const char *condition, const char *file, unsigned line);

/* These two print the text that they got. */
#define CHECK_SPAN(actual, expected) unit_check_text(actual, expected, true, __FILE__, __LINE__)
#define CHECK_CONTAINS(text, part) unit_check_text(span_of(text), part, false, __FILE__, __LINE__)
void unit_check_text(span actual, const char *expected, bool whole, const char *file,
                     unsigned line);

/* A path in a folder that is removed when the run ends; new on each call, valid until the end. */
const char *unit_scratch_path(const char *name);
