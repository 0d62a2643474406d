#include "base/tls/pem.h"

#include "tests/unit/unit.h"

#define BEGIN "-----BEGIN CERTIFICATE-----"
#define END "-----END CERTIFICATE-----"

/* Every block's bytes in one string, or the fault. */
static fault read_all(const char *text) {
    pem_reader reader = {.text = span_of(text)};
    pem_block block;
    buffer contents = {0};
    fault result;
    pem_result last;
    while ((last = pem_next(&reader, &block, &contents, &result)) == PEM_BLOCK)
        buffer_append(&contents, SPAN(";"));
    if (last == PEM_DONE)
        fault_set(&result, "%s", buffer_text(&contents));
    buffer_free(&contents);
    return result;
}

TEST(test_blocks_are_found_however_they_are_laid_out) {
    static const char *const texts[] = {
        BEGIN "\nb25l\n" END "\n" BEGIN "\ndHdvIQ==\n" END "\n",
        BEGIN "\r\nb2\r\n5l\r\n" END "\r\n\r\n" BEGIN "\r\ndHdvIQ==\r\n" END,
        BEGIN "\rb25l\r" END BEGIN "\rdHdvIQ==\r" END,
        "subject=CN = a\n  " BEGIN "\n\tb25l \n  " END "\n\xef\xbb\xbf" BEGIN " dHdv IQ== " END,
        "\"" BEGIN "\\nb25l\\n" END "\\n" BEGIN "\\r\\ndHdvIQ==\\r\\n" END "\\n\"",
        "----- the chain -----\n" BEGIN "b25l" END "\n# caf\xe9\n" BEGIN "dHdvIQ==" END "\x1a",
    };
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        CHECK_SPAN(span_of(read_all(texts[i]).text), "one;two!;");
}

TEST(test_damage_is_refused_with_its_line) {
#define GOOD BEGIN "\nb25l\n" END "\n"
    static const char *const cases[][2] = {
        {GOOD BEGIN "\nb25l\n", "line 4 is damaged: it has no END marker"},
        {GOOD BEGIN "\nb25l\n" GOOD, "line 4 is damaged: it has no END marker"},
        {GOOD GOOD BEGIN "\nb2!l\n" END, "line 7 is damaged: its contents are not valid base64"},
        {GOOD BEGIN "\nb25\n" END, "not valid base64"},
        {GOOD BEGIN "\nb2==b25l\n" END, "not valid base64"},
        {GOOD BEGIN "\nb25l\n-----END PRIVATE KEY-----", "does not match"},
        {GOOD "-----BEGIN CERTIFI", "line 4 is damaged: its BEGIN marker is incomplete"},
        {GOOD "-----BEG", "line 4 is part of a damaged block"},
        {GOOD "----BEGIN CERTIFICATE-----\nb25l\n" END, "line 4 is part of a damaged block"},
        {GOOD "b25l\n" END "\n" GOOD, "line 5 is part of a damaged block"},
        {GOOD "MIIAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA\n",
         "line 4 is part"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        CHECK_CONTAINS(read_all(cases[i][0]).text, cases[i][1]);
}

TEST(test_old_style_encryption_header_is_reported) {
    pem_reader reader = {.text = SPAN("-----BEGIN EC PRIVATE KEY-----\r\nProc-Type: 4,ENCRYPTED\r\n"
                                      "DEK-Info: AES-128-CBC,00FF\r\n\r\nb25l\r\n"
                                      "-----END EC PRIVATE KEY-----\r\n")};
    pem_block block;
    buffer contents = {0};
    fault why;
    REQUIRE(pem_next(&reader, &block, &contents, &why) == PEM_BLOCK);
    CHECK_SPAN(block.label, "EC PRIVATE KEY");
    CHECK_SPAN(block.encryption, "AES-128-CBC,00FF");
    CHECK_SPAN(buffer_span(&contents), "one");
    buffer_free(&contents);
}
