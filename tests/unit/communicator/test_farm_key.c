#include "communicator/farm_key.h"

#include "base/system/file.h"
#include "tests/unit/unit.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#define ONE "000102030405060708090a0b0c0d0e0f101112131415161718191A1B1C1D1E1F"
#define ONE_IN_BASE64 "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8="
#define TWO "ff0102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f"
#define THREE "ee0102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f"
#define ZERO "0000000000000000000000000000000000000000000000000000000000000000"

static const char *save(span contents, mode_t mode) {
    const char *path = unit_scratch_path("farm.key");
    int fd = open(path, O_WRONLY | O_CREAT, 0600);
    REQUIRE(fd >= 0 && file_write_all(fd, contents) && fchmod(fd, mode) == 0);
    close(fd);
    return path;
}

static farm_keys read_good(span contents) {
    farm_keys keys;
    fault why;
    REQUIRE(farm_keys_read(save(contents, 0640), &keys, &why));
    return keys;
}

static void check_refused(span contents, mode_t mode, const char *cause) {
    farm_keys keys;
    fault why;
    const char *path = save(contents, mode);
    REQUIRE(!farm_keys_read(path, &keys, &why));
    CHECK_CONTAINS(why.text, path);
    CHECK_CONTAINS(why.text, cause);
    CU_ASSERT(keys.count == 0 && !strstr(why.text, "0102030405"));
}

TEST(test_key_is_read_as_people_save_it) {
    const span forms[] = {SPAN(ONE "\n"), SPAN("\xef\xbb\xbf" ONE "\r\n"), SPAN(ONE_IN_BASE64),
                          SPAN("# made in May\n\n  " ONE "  \n\n"), SPAN(ONE "\n" ONE_IN_BASE64)};
    for (size_t i = 0; i < COUNT_OF(forms); i++) {
        farm_keys keys = read_good(forms[i]);
        CU_ASSERT(keys.count == 1 && keys.items[0].secret[31] == 31);
    }
}

TEST(test_two_keys_keep_their_order) {
    farm_keys keys = read_good(SPAN(TWO "\n" ONE "\n"));
    CU_ASSERT(keys.count == 2 && keys.items[0].secret[0] == 0xff);
    CU_ASSERT(farm_keys_find(&keys, read_good(SPAN(ONE)).items[0].id) == &keys.items[1]);
    CU_ASSERT_PTR_NULL(farm_keys_find(&keys, read_good(SPAN(THREE)).items[0].id));
}

TEST(test_weak_key_is_refused_with_the_cause) {
    static const char zeros[32];
    check_refused(SPAN(ZERO "\n"), 0600, "all zero");
    check_refused(span_make(zeros, sizeof zeros), 0600, "all zero");
    check_refused(SPAN("AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA="), 0600, "all zero");
    check_refused(SPAN(ONE "\n" ZERO), 0600, "line 2: the farm key is all zero");
    check_refused(SPAN("000102030405"), 0600, "too short");
    check_refused(SPAN("\x80\xfe\x01"), 0600, "too short");
    check_refused(SPAN(""), 0600, "empty");
    check_refused(SPAN(ONE ONE), 0600, "64 hex digits");
    check_refused(SPAN(ONE "\n" TWO "\n" THREE), 0600, "third");
    check_refused(SPAN(ONE), 0644, "world-readable");
    check_refused(SPAN(ONE), 0602, "world-writable");
}

TEST(test_new_key_is_private_and_never_overwrites) {
    const char *path = unit_scratch_path("new.key");
    farm_keys first, second;
    struct stat status;
    fault why;
    REQUIRE(farm_key_create_file(path, &why) && farm_keys_read(path, &first, &why));
    CU_ASSERT(stat(path, &status) == 0 && (status.st_mode & ALLPERMS) == 0600);
    REQUIRE(!farm_key_create_file(path, &why));
    CHECK_CONTAINS(why.text, "exists");
    CU_ASSERT(farm_keys_read(path, &second, &why) && second.items[0].id == first.items[0].id);
}
