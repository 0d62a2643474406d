#include "base/core/json.h"

#include "base/core/buffer.h"
#include "base/core/memory.h"

json_t *json_from_bytes(span text) {
    json_t *string = json_stringn(text.size ? text.data : "", text.size);
    if (string)
        return string;
    buffer mended = {0};
    for (size_t i = 0; i < text.size; i++) {
        bool is_ascii = (uint8_t)text.data[i] < 0x80;
        buffer_append(&mended, is_ascii ? span_make(text.data + i, 1) : SPAN("\xef\xbf\xbd"));
    }
    string = json_stringn(buffer_span(&mended).data, buffer_size(&mended));
    buffer_free(&mended);
    return memory_checked(string);
}
