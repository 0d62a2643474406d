#include "base/core/spelling.h"

enum { WORD_MAX = 48 };

/* Insertions, deletions, replacements and swaps of neighbours. */
static size_t count_edits(span a, span b) {
    uint8_t edits[WORD_MAX + 1][WORD_MAX + 1];
    for (size_t i = 0; i <= a.size; i++) {
        for (size_t j = 0; j <= b.size; j++) {
            int least = (int)(i + j);
            if (i > 0 && j > 0) {
                char from = ascii_lower(a.data[i - 1]), to = ascii_lower(b.data[j - 1]);
                least = MIN(edits[i - 1][j], edits[i][j - 1]) + 1;
                least = MIN(least, edits[i - 1][j - 1] + (from != to));
                if (i > 1 && j > 1 && from == ascii_lower(b.data[j - 2]) &&
                    to == ascii_lower(a.data[i - 2]))
                    least = MIN(least, edits[i - 2][j - 2] + 1);
            }
            edits[i][j] = (uint8_t)least;
        }
    }
    return edits[a.size][b.size];
}

spelling spelling_start(span written) {
    return (spelling){written, NULL, MIN(written.size / 3, 3) + 1};
}

void spelling_offer(spelling *guess, const char *known) {
    span word = span_of(known);
    if (word.size > WORD_MAX || guess->written.size > WORD_MAX)
        return;
    size_t edits = count_edits(guess->written, word);
    if (guess->written.size >= 3 && span_starts_with_nocase(word, guess->written))
        edits = MIN(edits, 1);
    if (edits < guess->edits) {
        guess->best = known;
        guess->edits = edits;
    }
}
