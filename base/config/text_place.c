#include "base/config/text_place.h"

span text_line(span text, unsigned number) {
    span line = {0};
    while (number-- > 0)
        line = span_cut(&text, '\n');
    return line;
}
