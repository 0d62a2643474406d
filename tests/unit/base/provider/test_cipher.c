#include "base/core/cursor.h"
#include "base/provider/gcm.h"
#include "tests/unit/base/provider/both.h"
#include "tests/unit/unit.h"

enum { LONGEST = 16384 + 256, RECORD_OVERHEAD = 24 };

typedef struct message {
    span key, iv, aad, text;
    int tag_size;
} message;

static random_sequence chance;
static uint8_t noise[LONGEST + 1024];
static OSSL_LIB_CTX *library;

static bool begin(void) {
    if (!has_our_gcm())
        return false;
    chance.state = 1;
    fill_seeded(&chance, noise, sizeof noise);
    library = both_open();
    return true;
}

static span any_bytes(size_t size) {
    return span_make(noise + random_below(&chance, 1024), size);
}

static EVP_CIPHER_CTX *keyed(int side, span key, bool seals) {
    EVP_CIPHER *cipher = EVP_CIPHER_fetch(library, key.size == 16 ? "AES-128-GCM" : "AES-256-GCM",
                                          side_queries[side]);
    EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
    REQUIRE(cipher && EVP_CipherInit_ex2(context, cipher, (void *)key.data, NULL, seals, NULL));
    EVP_CIPHER_free(cipher);
    return context;
}

/* In two pieces, between which the context is replaced by a copy. */
static void feed(EVP_CIPHER_CTX **context, span in, size_t cut, uint8_t *out) {
    const uint8_t *bytes = (const uint8_t *)in.data;
    int first, second;
    cut = MIN(cut, in.size);
    REQUIRE(EVP_CipherUpdate(*context, out, &first, bytes, (int)cut));
    EVP_CIPHER_CTX *copy = EVP_CIPHER_CTX_new();
    REQUIRE(EVP_CIPHER_CTX_copy(copy, *context));
    EVP_CIPHER_CTX_free(*context);
    *context = copy;
    REQUIRE(
        EVP_CipherUpdate(copy, out ? out + cut : NULL, &second, bytes + cut, (int)(in.size - cut)));
    REQUIRE((size_t)first + (size_t)second == in.size);
}

static bool transform(int side, const message *given, bool seals, size_t cut, uint8_t *out,
                      uint8_t *tag) {
    EVP_CIPHER_CTX *context = keyed(side, given->key, seals);
    int size;
    REQUIRE(EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_IVLEN, (int)given->iv.size, NULL) > 0);
    REQUIRE(EVP_CipherInit_ex2(context, NULL, NULL, (void *)given->iv.data, -1, NULL));
    REQUIRE(seals || EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, given->tag_size, tag) > 0);
    feed(&context, given->aad, cut % (given->aad.size + 1), NULL);
    feed(&context, given->text, cut, out);
    bool is_done = EVP_CipherFinal_ex(context, out, &size) > 0;
    REQUIRE(!seals ||
            EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_GET_TAG, given->tag_size, tag) > 0);
    EVP_CIPHER_CTX_free(context);
    return is_done;
}

static void compare(message given, size_t cut) {
    static uint8_t out[SIDES][LONGEST];
    uint8_t tags[SIDES][GCM_TAG_SIZE] = {0};
    span plain = given.text;
    for (int side = 0; side < SIDES; side++)
        REQUIRE(transform(side, &given, true, side == OURS ? cut : 0, out[side], tags[side]));
    REQUIRE(memcmp(out[OURS], out[THEIRS], plain.size) == 0);
    REQUIRE(memcmp(tags[OURS], tags[THEIRS], GCM_TAG_SIZE) == 0);

    given.text = span_make(out[OURS], plain.size);
    REQUIRE(transform(OURS, &given, false, cut, out[OURS], tags[OURS]));
    CU_ASSERT(span_equal(given.text, plain));

    given.text = span_make(out[THEIRS], plain.size);
    bool spoils_text = plain.size > 0 && random_chance(&chance, 0.3);
    uint8_t *spoiled = spoils_text ? out[THEIRS] + random_below(&chance, plain.size)
                                   : tags[OURS] + random_below(&chance, (uint64_t)given.tag_size);
    *spoiled ^= (uint8_t)(1 << random_below(&chance, 8));
    CU_ASSERT_FALSE(transform(OURS, &given, false, cut, out[OURS], tags[OURS]));
}

static message any_message(size_t size) {
    message made = {.tag_size = GCM_TAG_SIZE};
    made.key = any_bytes(random_chance(&chance, 0.5) ? 16 : 32);
    made.iv = any_bytes(GCM_USUAL_IV_SIZE);
    made.aad = any_bytes(random_below(&chance, 70));
    made.text = any_bytes(size);
    return made;
}

TEST(test_every_length_agrees_with_openssl) {
    if (!begin())
        return;
    for (size_t size = 0; size <= LONGEST; size++)
        compare(any_message(size), size % 2 ? 0 : random_below(&chance, size + 1));
    both_close(library);
}

TEST(test_every_split_agrees_with_openssl) {
    if (!begin())
        return;
    for (size_t size = 0; size <= 80; size++)
        for (size_t cut = 0; cut <= size; cut++)
            compare(any_message(size), cut);
    for (size_t cut = 0; cut <= 2400; cut++)
        compare(any_message(2400), cut);
    both_close(library);
}

TEST(test_every_size_of_iv_aad_and_tag_agrees_with_openssl) {
    if (!begin())
        return;
    for (size_t i = 0; i < 2000; i++) {
        message given = any_message(random_below(&chance, 3) * random_below(&chance, 2500));
        given.iv = any_bytes(1 + i % GCM_LONGEST_IV);
        given.aad = any_bytes(i);
        given.tag_size = 4 + (int)(i % 13);
        compare(given, random_below(&chance, 2000));
    }
    both_close(library);
}

#define SPEC_KEY "feffe9928665731c6d6a8f9467308308"
#define SPEC_AAD "feedfacedeadbeeffeedfacedeadbeefabaddad2"
#define SPEC_TEXT                                                                                  \
    "d9313225f88406e5a55909c5aff5269a86a7a9531534f7da2e4c303d8a318a72"                             \
    "1c3c0c95956809532fcf0e2449a6b525b16aedf5aa0de657ba637b39"
#define ZEROS "00000000000000000000000000000000"

/* Cases 1, 2, 4, 5, 13, 14, 16 and 17 of the GCM specification that NIST publishes, and the Retry
 * packet of RFC 9001 §A.4. A right tag implies the right ciphertext, which it covers. */
TEST(test_published_vectors) {
    static const struct {
        const char *key, *iv, *aad, *text, *tag;
    } vectors[] = {
        {ZEROS, "000000000000000000000000", "", "", "58e2fccefa7e3061367f1d57a4e7455a"},
        {ZEROS, "000000000000000000000000", "", ZEROS, "ab6e47d42cec13bdf53a67b21257bddf"},
        {SPEC_KEY, "cafebabefacedbaddecaf888", SPEC_AAD, SPEC_TEXT,
         "5bc94fbc3221a5db94fae95ae7121a47"},
        {SPEC_KEY, "cafebabefacedbad", SPEC_AAD, SPEC_TEXT, "3612d2e79e3b0785561be14aaca2fccb"},
        {ZEROS ZEROS, "000000000000000000000000", "", "", "530f8afbc74536b9a963b4f1c4cb738b"},
        {ZEROS ZEROS, "000000000000000000000000", "", ZEROS, "d0d1c8a799996bf0265b98b5d48ab919"},
        {SPEC_KEY SPEC_KEY, "cafebabefacedbaddecaf888", SPEC_AAD, SPEC_TEXT,
         "76fc6ece0f4e1768cddf8853bb2d551b"},
        {SPEC_KEY SPEC_KEY, "cafebabefacedbad", SPEC_AAD, SPEC_TEXT,
         "3a337dbf46a792c45e454913fe2ea8f2"},
        {"be0c690b9f66575a1d766b54e368c84e", "461599d35d632bf2239825bb",
         "088394c8f03e515708ff000000010008f067a5502a4262b5746f6b656e", "",
         "04a265ba2eff4d829058fb3f0f2496ba"},
    };
    if (!begin())
        return;
    for (size_t i = 0; i < COUNT_OF(vectors); i++) {
        uint8_t room[5][64], out[64], tag[GCM_TAG_SIZE];
        message given = {from_hex(vectors[i].key, room[0]), from_hex(vectors[i].iv, room[1]),
                         from_hex(vectors[i].aad, room[2]), from_hex(vectors[i].text, room[3]),
                         GCM_TAG_SIZE};
        REQUIRE(transform(OURS, &given, true, 0, out, tag));
        CU_ASSERT(span_equal(span_make(tag, sizeof tag), from_hex(vectors[i].tag, room[4])));
        compare(given, 7);
    }
    both_close(library);
}

static EVP_CIPHER_CTX *keyed_for_records(int side, span key, bool seals) {
    EVP_CIPHER_CTX *context = keyed(side, key, seals);
    REQUIRE(EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_GCM_SET_IV_FIXED, 4, "salt") > 0);
    return context;
}

/* As libssl does it. Returns the size of the result, or -1. */
static int pass_record(EVP_CIPHER_CTX *context, uint8_t *record, int whole) {
    uint8_t aad[EVP_AEAD_TLS1_AAD_LEN] = "sequence\x17\3\3";
    int size = EVP_CIPHER_CTX_is_encrypting(context) ? whole - GCM_TAG_SIZE : whole;
    integer_store(aad + 11, (uint64_t)size, 2);
    if (EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_TLS1_AAD, sizeof aad, aad) != GCM_TAG_SIZE)
        return -1;
    return EVP_CipherUpdate(context, record, &size, record, whole) ? size : -1;
}

static void exchange_records(int sender, span key) {
    static uint8_t record[LONGEST + RECORD_OVERHEAD], forged[sizeof record];
    EVP_CIPHER_CTX *sealing = keyed_for_records(sender, key, true);
    EVP_CIPHER_CTX *opening = keyed_for_records(sender == OURS ? THEIRS : OURS, key, false);
    uint64_t last_nonce = 0;
    for (int size = 0; size <= LONGEST; size += size < 1600 ? 1 : 47) {
        span text = any_bytes((size_t)size);
        int whole = size + RECORD_OVERHEAD;
        memcpy(record + 8, text.data, text.size);
        REQUIRE(pass_record(sealing, record, whole) == whole);
        cursor start = cursor_over(span_make(record, 8));
        uint64_t nonce = cursor_integer(&start, 8);
        REQUIRE(size == 0 || nonce == last_nonce + 1);
        last_nonce = nonce;

        memcpy(forged, record, (size_t)whole);
        forged[random_below(&chance, (uint64_t)whole)] ^= 1;
        REQUIRE(pass_record(opening, forged, whole) == -1);
        REQUIRE(size < 16 || memcmp(forged + 8, (uint8_t[16]){0}, 16) == 0);
        REQUIRE(pass_record(opening, record, whole) == size);
        CU_ASSERT(span_equal(span_make(record + 8, text.size), text));
    }
    for (int whole = 0; whole < RECORD_OVERHEAD; whole++)
        CU_ASSERT_EQUAL(pass_record(opening, record, whole), -1);
    EVP_CIPHER_CTX_free(sealing);
    EVP_CIPHER_CTX_free(opening);
}

TEST(test_tls12_records_pass_both_ways_and_count_their_nonces_up) {
    if (!begin())
        return;
    for (size_t key_size = 16; key_size <= 32; key_size += 16) {
        exchange_records(OURS, any_bytes(key_size));
        exchange_records(THEIRS, any_bytes(key_size));
    }
    both_close(library);
}

static bool gmac(int side, span text, uint8_t tag[GCM_TAG_SIZE]) {
    OSSL_PARAM params[] = {
        OSSL_PARAM_construct_utf8_string("properties", (char *)side_queries[side], 0),
        OSSL_PARAM_construct_octet_string("iv", noise, 20), OSSL_PARAM_END};
    return EVP_Q_mac(library, "GMAC", NULL, "AES-128-GCM", params, noise, 16, (void *)text.data,
                     text.size, tag, GCM_TAG_SIZE, NULL);
}

TEST(test_openssls_own_gmac_works_through_it) {
    if (!begin())
        return;
    uint8_t tags[SIDES][GCM_TAG_SIZE];
    span text = any_bytes(5000);
    REQUIRE(gmac(OURS, text, tags[OURS]) && gmac(THEIRS, text, tags[THEIRS]));
    CU_ASSERT(memcmp(tags[OURS], tags[THEIRS], GCM_TAG_SIZE) == 0);
    both_close(library);
}
