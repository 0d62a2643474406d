#include "base/core/spelling.h"
#include "tests/unit/unit.h"

static span guess_for(const char *written) {
    static const char *const known[] = {"listen", "lifetime", "origins", "key", "token-file"};
    spelling guess = spelling_start(span_of(written));
    for (size_t i = 0; i < COUNT_OF(known); i++)
        spelling_offer(&guess, known[i]);
    return span_of(guess.best ? guess.best : "");
}

TEST(test_slips_of_the_finger_are_recognised) {
    CHECK_SPAN(guess_for("lsiten"), "listen");
    CHECK_SPAN(guess_for("origin"), "origins");
    CHECK_SPAN(guess_for("LIFETIME"), "lifetime");
    CHECK_SPAN(guess_for("token_file"), "token-file");
    CHECK_SPAN(guess_for("token"), "token-file");
}

TEST(test_unrelated_words_get_no_guess) {
    CHECK_SPAN(guess_for("banana"), "");
    CHECK_SPAN(guess_for("x"), "");
    CHECK_SPAN(guess_for(""), "");
    CHECK_SPAN(guess_for("listenlistenlistenlistenlistenlistenlistenlistenlistenlisten"), "");
}
