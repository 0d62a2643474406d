#include "dcache/redis/sealing.h"
#include "tests/unit/unit.h"

#include <sys/wait.h>
#include <unistd.h>

static const record sample = {SPAN_INIT("\x10key"), SPAN_INIT("secret"), {5, 6}, 1000, 2000};

static redis_sealing *sealing_for(uint8_t first_byte) {
    farm_key key;
    farm_key_from_secret(&key, (uint8_t[FARM_KEY_SIZE]){first_byte});
    return redis_sealing_create(&key);
}

TEST(test_value_opens_only_whole_and_under_its_own_key) {
    redis_sealing *writer = sealing_for(1), *reader = sealing_for(1), *stranger = sealing_for(2);
    span sealed = redis_sealing_seal(writer, &sample);
    record opened;
    CU_ASSERT_PTR_NULL(memmem(sealed.data, sealed.size, "secret", 6));
    REQUIRE(redis_sealing_open(reader, sealed, &opened));
    CHECK_SPAN(opened.value, "secret");
    CU_ASSERT_FALSE(redis_sealing_open(stranger, sealed, &opened));
    for (size_t i = 0; i < sealed.size; i++) {
        CU_ASSERT_FALSE(redis_sealing_open(reader, span_first(sealed, i), &opened));
        ((char *)sealed.data)[i] ^= 1;
        CU_ASSERT_FALSE(redis_sealing_open(reader, sealed, &opened));
        ((char *)sealed.data)[i] ^= 1;
    }
    CU_ASSERT_STRING_NOT_EQUAL(strrchr(redis_sealing_name(writer, sample.key).text, ':'),
                               strrchr(redis_sealing_name(stranger, sample.key).text, ':'));
    redis_sealing_destroy(writer);
    redis_sealing_destroy(reader);
    redis_sealing_destroy(stranger);
}

TEST(test_version_1_name_and_value_still_serve) {
    redis_sealing *sealing = sealing_for(1);
    span value = SPAN("\x00\x00\x00\x00\x00\x00\x00\x05\x00\x00\x00\x06\x01\x35\x90\x61\x95\x4f"
                      "\x06\x20\x71\x4a\xc6\x7c\x32\xf4\x37\xa0\x9a\x00\x00\x00\x00\x00\x00\x00"
                      "\x01\xd1\x83\x2b\x0b\xc5\xfd\x37\xdc\x72\x6c\x60\xbf\xac\xb9\xf1\x09\x0d"
                      "\x8a\x6a\xc8\xe8\x91\x94\x4f\x29\x26\x80\x9c\xb8\x78\xbc\x52\xb7\xb6\xfe"
                      "\xbf\xb3\x3d\xe6\xda\x7c\xaf\x4e\xb1\x87\x98\xd2\xc9\x16\xc3\xc3");
    record opened;
    CU_ASSERT_STRING_EQUAL(redis_sealing_name(sealing, sample.key).text,
                           "tlsfarm:8731e8d9:d698227f527e93eae2bac63d6fb32d2e");
    REQUIRE(redis_sealing_open(sealing, value, &opened));
    CHECK_SPAN(opened.key, "\x10key");
    CHECK_SPAN(opened.value, "secret");
    CU_ASSERT(opened.version.clock == 5 && opened.version.writer == 6);
    CU_ASSERT(opened.ttl_ms == 1000 && opened.keep_ms == 2000);
    redis_sealing_destroy(sealing);
}

/* A forked process is in the state that a cloned host would have. */
TEST(test_clones_never_seal_two_records_under_one_salt) {
    enum { SALT_AT = 13, SALT_SIZE = 16 };
    redis_sealing *sealing = sealing_for(1);
    int ends[2];
    REQUIRE(pipe(ends) == 0);
    pid_t clone = fork();
    REQUIRE(clone >= 0);
    record item = sample;
    item.value = clone == 0 ? SPAN("secreT") : item.value;
    const char *salt = redis_sealing_seal(sealing, &item).data + SALT_AT;
    if (clone == 0)
        _exit(write(ends[1], salt, SALT_SIZE) != SALT_SIZE);

    char clones_salt[SALT_SIZE];
    CU_ASSERT_EQUAL(read(ends[0], clones_salt, SALT_SIZE), SALT_SIZE);
    CU_ASSERT(memcmp(salt, clones_salt, SALT_SIZE) != 0);
    waitpid(clone, NULL, 0);
    close(ends[0]);
    close(ends[1]);
    redis_sealing_destroy(sealing);
}
