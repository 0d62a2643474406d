/* A file of certificates and keys in any of its forms, and the same file as a farm key. It gives
 * every certificate that its PEM blocks hold, or a refusal that names the file. */
#include "base/tls/pem.h"
#include "base/tls/bundle.h"
#include "tests/fuzz/fence.h"
#include "tests/fuzz/fuzz.h"

#include <openssl/err.h>
#include <openssl/evp.h>

#define FILE_NAME "input"

static void check_base64(memory_arena *arena, span bytes) {
    uint8_t *text = arena_alloc(arena, bytes.size / 3 * 4 + 5);
    int size = EVP_EncodeBlock(text, (const uint8_t *)bytes.data, (int)bytes.size);
    buffer decoded = {0};
    ASSERT(bytes.size == 0 || pem_decode_base64(span_make(text, (size_t)size), &decoded));
    ASSERT(span_equal(buffer_span(&decoded), bytes));
    buffer_free(&decoded);
}

static int count_certificate_blocks(memory_arena *arena, span text) {
    pem_reader reader = {.text = text};
    pem_block block;
    buffer contents = {0};
    fault why;
    int count = 0;
    for (size_t line = 1; pem_next(&reader, &block, &contents, &why) == PEM_BLOCK;) {
        ASSERT(fuzz_lies_within(block.label, text) && fuzz_lies_within(block.encryption, text));
        ASSERT(block.line >= line && reader.offset <= text.size);
        line = block.line;
        count += span_equal(block.label, SPAN("CERTIFICATE"));
        check_base64(arena, buffer_span(&contents));
        buffer_free(&contents);
    }
    buffer_free(&contents);
    return count;
}

static void try_bundle(const bundle_request *wanted, int least_count) {
    bundle found = {0};
    fault why;
    if (bundle_read(&found, FILE_NAME, wanted, &why))
        ASSERT(sk_X509_num(found.certificates) >= least_count);
    else
        ASSERT(strstr(why.text, FILE_NAME));
    bundle_free(&found);

    /* A stale entry would be taken for the cause of this thread's next failure. */
    ASSERT(ERR_peek_error() == 0);
}

static void run(memory_arena *arena, span input) {
    static bundle_cache cache;
    unsigned form = fuzz_digit(&input);
    fence_write_file(FILE_NAME, input);

    /* Other encodings, and DER, may hold what looks like a block to this count alone. */
    bool is_plain_text = input.size > 0 && input.data[0] == '-' && !span_has(input, '\0');
    int count = count_certificate_blocks(arena, input);
    bundle_request wanted = {.wants_keys = form & 1,
                             .passphrase = form & 2 ? "secret" : NULL,
                             .cache = form & 4 ? NULL : &cache};
    try_bundle(&wanted, is_plain_text ? count : 0);
    if (cache.issuers.count > 0) {
        bundle_cache_free(&cache);
        cache = (bundle_cache){0};
    }

    farm_keys keys;
    fault why;
    if (farm_keys_read(FILE_NAME, &keys, &why))
        ASSERT(keys.count >= 1 && keys.count <= FARM_KEYS_MAX && keys.items[0].id != 0);
}

const fuzz_target fuzzed = {.run = run};
